// What "Compare rules" shows on each side of the divider: the paper's two methods, with equal reads.
// The constant rule is shifted by half a step, which makes it `midpoint`, or its bias would be most of the difference.

const COARSE = { step: 8, reweight: false };
const COMPARISON = {
  sides: [
    { label: "Constant density", settings: { ...COARSE, rule: "midpoint", sampler: "surrogate" } },
    { label: "Linear density", settings: { ...COARSE, rule: "linear", sampler: "precise" } },
  ],
  explanation:
    `Both sides read density at the same points along each ray, ${COARSE.step} voxels apart so that errors show, and ` +
    "read colour equally often. The left holds density constant around each point, which is NeRF's rule shifted by " +
    "half a step, and the right joins the points by lines and samples that exactly, as PL-NeRF does.",
};
