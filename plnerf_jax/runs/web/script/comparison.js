// What "Compare rules" shows on each side of the divider. The two read the field equally often.

const COMPARISON = {
  sides: [
    { label: "Constant density", settings: { rule: "midpoint", samples: 4 } },
    { label: "Linear density", settings: { rule: "linear_colour", samples: 4 } },
  ],
  explanation:
    "Both sides read the field at only four points along each ray. On the left, density is constant around each " +
    "point, and on the right it varies linearly between them, as PL-NeRF proposes.",
};
