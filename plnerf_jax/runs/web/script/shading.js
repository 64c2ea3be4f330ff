// All that depends on the shader: its text, its textures, its uniforms and the settings that it takes.

const LENS_TERMS = ["k1", "k2", "k3", "k4", "d1", "d2", "d3", "p1", "p2", "sx", "sy", "fisheye"];

/** The run's own settings with these changes, or an error that says what is wrong with them. */
function settingsWith(scene, changes) {
  const settings = { ...scene.settings, depth: false, ...changes };
  const { rule, sampler, step, quantiles } = settings;
  const unknown = Object.keys(changes).find((name) => !(name in scene.settings) && name !== "depth");
  if (unknown) throw new Error(`There is no setting ${unknown}. Give ${Object.keys(scene.settings).join(", ")} or depth.`);
  if (!scene.rules.includes(rule)) throw new Error(`Give one of these as the rule: ${scene.rules.join(", ")}.`);
  if (!["precise", "surrogate"].includes(sampler)) throw new Error("Give precise or surrogate as the sampler.");
  if (!(step >= 0.1 && step <= 16)) throw new Error("Give a step from 0.1 to 16 voxels.");
  if (!(Number.isInteger(quantiles) && quantiles >= 1 && quantiles <= 64)) throw new Error("Give from 1 to 64 quantiles.");
  return settings;
}

/** The scene in one WebGL context. A context that was lost gets a new one. */
class Shading {
  constructor(gl, scene) {
    Object.assign(this, { gl, scene });
  }

  /** Uploads the textures, and calls `onBlock` after each of their blocks. */
  async load(onBlock) {
    await loadTable(this.gl, this.scene, 0, onBlock);
    this.atlasSize = await loadVoxels(this.gl, this.scene, 1, onBlock);
  }

  /** The fragment shader. Each rule has its own, so that the others' code costs it nothing. */
  source({ rule }) {
    const { shader, depthKey } = this.scene;
    return shader.replace("/* RULE */", `#define RULE ${rule.toUpperCase()}\n#define DEPTH_COLOURS ${depthKey.colours.length}`);
  }

  /** Sets what never changes, in a program that was just linked and is in use. `at` gives a uniform's location. */
  bind(program, at) {
    const { gl } = this;
    ["table", "grid", "atlas"].forEach((name, unit) => gl.uniform1i(at(name), unit));
    gl.uniform1f(at("atlasTexel"), 1 / this.atlasSize);
    const bytes = this.scene.depthKey.colours.flatMap((colour) => colour.match(/\w\w/g));
    gl.uniform3fv(at("depthColours"), bytes.map((byte) => parseInt(byte, 16) / 255));
  }

  /** Sets the uniforms of the program in use. The view has its refined `pose` and its `gain`. */
  set(at, view, { sampler, step, quantiles, reweight, depth }) {
    const { gl } = this;
    const lens = LENS_TERMS.map((name) => view.lens?.[name] ?? 0);
    gl.uniformMatrix4x3fv(at("pose"), false, view.pose.flat());
    gl.uniform4f(at("intrinsics"), view.fx, view.fy, view.cx, view.cy);
    gl.uniform1f(at("skew"), view.skew ?? 0);
    gl.uniform1i(at("distorted"), lens.some(Boolean));
    gl.uniform1fv(at("lens"), lens);
    gl.uniform3fv(at("gain"), view.gain);
    gl.uniform1i(at("exact"), sampler === "precise");
    gl.uniform1f(at("stepVoxels"), step);
    gl.uniform1i(at("quantiles"), quantiles);
    gl.uniform1i(at("reweights"), reweight);
    gl.uniform1i(at("showsDepth"), depth);
  }
}
