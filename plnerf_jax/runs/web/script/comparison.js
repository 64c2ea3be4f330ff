// What "Compare rules" shows on each side of the divider: the paper's two methods, with equal reads.
// The constant rule is shifted by half a step, which makes it `midpoint`, or its bias would be most of the difference.

const COARSE = { step: 8, reweight: false };
const COMPARISON = {
  sides: [
    { label: "Constant density", settings: { ...COARSE, rule: "midpoint", sampler: "surrogate" } },
    { label: "Linear density", settings: { ...COARSE, rule: "linear", sampler: "precise" } },
  ],
  explanation:
    "On the left, density is constant around each sample (NeRF's rule, shifted by half a step), and on the right it " +
    "is linear between samples and inverted exactly (PL-NeRF's). Both read the scene equally often, " +
    `${COARSE.step} voxels apart so that their errors show, and which errs less depends on the scene.`,
};
