// All that depends on the shader: its text, its textures, its uniforms and the settings that it takes.

const LENS_TERMS = ["k1", "k2", "k3", "k4", "d1", "d2", "d3", "p1", "p2", "sx", "sy", "fisheye"];

/** The run's own settings with these changes, or an error that says what is wrong with them. */
function settingsWith(scene, changes) {
  const settings = { ...scene.settings, depth: false, ...changes };
  if (!(settings.samples >= 2 && settings.samples <= scene.constants.MOST_SAMPLES)) {
    throw new Error(`Give from 2 to ${scene.constants.MOST_SAMPLES} samples.`);
  }
  return settings;
}

/** The scene in one WebGL context. A context that was lost gets a new one. */
class Shading {
  constructor(gl, scene) {
    Object.assign(this, { gl, scene, network: loadNetwork(gl, scene.network) });
  }

  /** Uploads the tables, and calls `onBlock` after each of their blocks. */
  async load(onBlock) {
    await loadTable(this.gl, "features", 4, 0, onBlock);
    await loadTable(this.gl, "densities", 2, 1, onBlock);
  }

  /** The fragment shader. Each rule has its own, so that the others' code costs it nothing. */
  source({ rule }) {
    return this.scene.shader
      .replace("/* RULE */", `#define RULE ${rule.toUpperCase()}`)
      .replace("/* NETWORK */", this.network.source);
  }

  /** Sets what never changes, in a program that was just linked and is in use. `at` gives a uniform's location. */
  bind(program, at) {
    const { gl } = this;
    this.network.names.forEach((name, i) => gl.uniformBlockBinding(program, gl.getUniformBlockIndex(program, name), i));
    gl.uniform1i(at("densityRows"), 1);
  }

  /** Sets the uniforms of the program in use. The view has its refined `pose` and its `gain`. */
  set(at, view, { samples, depth }) {
    const { gl } = this;
    const lens = LENS_TERMS.map((name) => view.lens?.[name] ?? 0);
    gl.uniformMatrix4x3fv(at("pose"), false, view.pose.flat());
    gl.uniform4f(at("intrinsics"), view.fx, view.fy, view.cx, view.cy);
    gl.uniform1f(at("skew"), view.skew ?? 0);
    gl.uniform1i(at("distorted"), lens.some(Boolean));
    gl.uniform1fv(at("lens"), lens);
    gl.uniform3fv(at("gain"), view.gain);
    gl.uniform1i(at("numFine"), samples);
    gl.uniform1i(at("showsDepth"), depth);
  }
}
