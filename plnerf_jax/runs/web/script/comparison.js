// What "Compare rules" shows on each side of the divider. The two read the field equally often.

const COMPARISON = {
  sides: [
    { label: "Constant density", settings: { rule: "midpoint", sampler: "surrogate", step: 3, reweight: false } },
    { label: "Linear density", settings: { rule: "log_linear", sampler: "precise", step: 3, reweight: false } },
  ],
  explanation:
    "Both sides read the field at only four points along each ray. On the left, density is constant around each " +
    "point, and on the right it varies linearly between them, as PL-NeRF proposes.",
};
