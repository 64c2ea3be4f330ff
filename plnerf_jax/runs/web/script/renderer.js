// Drawing a view with the shader, in bands that are each short enough to keep the page and the GPU responsive.

const BAND_SECONDS = 0.1;
const TIMED_SECONDS = 0.025; // A shorter band may have spent its time in waiting for the browser.
const WHOLE_SCREEN = `#version 300 es
  void main() { gl_Position = vec4(gl_VertexID == 1 ? 3 : -1, gl_VertexID == 2 ? 3 : -1, 0, 1); }`;

const pause = (seconds = 0) => new Promise((resume) => setTimeout(resume, 1000 * seconds));

/** It serves until its context is lost. Whatever it is doing then throws, and device.js makes another. */
class Renderer {
  /** Pixels a second, as last measured. It starts low, so that a slow device's first band is short. */
  rate = 2e4;
  #programs = new Map();
  #shown = [];
  #wasLost = false;

  constructor(gl, scene) {
    Object.assign(this, { gl, scene, mostPixels: gl.getParameter(gl.MAX_RENDERBUFFER_SIZE) });
    gl.canvas.addEventListener("webglcontextlost", (event) => {
      event.preventDefault(); // Or the browser would not restore it.
      this.#wasLost = true;
    });
  }

  get lost() {
    return this.#wasLost || this.gl.isContextLost();
  }

  async load(onBlock) {
    const { gl } = this;
    while (gl.getError() && !this.lost); // Those of the renderer before this one.
    this.shading = new Shading(gl, this.scene);
    await this.shading.load(() => (this.#requireContext(), onBlock()));
  }

  /** Draws the view with one or two settings, for `present`. Returns false if `outdated()` became true first. */
  async draw(view, sides, outdated) {
    let frames = [];
    try {
      for (const settings of sides) frames.push(await this.#drawn(view, settings, outdated));
      if (frames.includes(null)) return false;
      [frames, this.#shown] = [this.#shown, frames];
      return true;
    } finally {
      frames.forEach((frame) => frame?.free());
    }
  }

  /** Puts what was last drawn on the canvas. A second picture takes all that is right of this share of the width. */
  present(share) {
    const { gl } = this;
    for (const [side, { buffer, width, height }] of this.#shown.entries()) {
      if (gl.canvas.width !== width || gl.canvas.height !== height) Object.assign(gl.canvas, { width, height });
      const left = side * Math.round(share * width);
      gl.bindFramebuffer(gl.READ_FRAMEBUFFER, buffer);
      gl.bindFramebuffer(gl.DRAW_FRAMEBUFFER, null);
      gl.blitFramebuffer(left, 0, width, height, left, height, width, 0, gl.COLOR_BUFFER_BIT, gl.NEAREST);
    }
  }

  /** The view's `ImageData`. Each pixel is the mean of `n` by `n` rays. */
  async picture(view, settings, n) {
    const { gl } = this;
    const finer = resized(view, n * view.width, n * view.height);
    const frame = await this.#drawn(finer, settings, () => false);
    const rays = new Uint8Array(4 * finer.width * finer.height);
    const sums = new Float32Array(4 * view.width * view.height);
    gl.bindFramebuffer(gl.READ_FRAMEBUFFER, frame.buffer);
    gl.readPixels(0, 0, finer.width, finer.height, gl.RGBA, gl.UNSIGNED_BYTE, rays);
    frame.free();
    for (let y = 0, i = 0; y < finer.height; y++) {
      for (let x = 0; x < finer.width; x++) {
        const at = 4 * (Math.floor(y / n) * view.width + Math.floor(x / n));
        for (let c = 0; c < 4; c++) sums[at + c] += rays[i++] / n ** 2;
      }
    }
    return new ImageData(new Uint8ClampedArray(sums), view.width, view.height);
  }

  /** A new frame that holds the view, top row first, or null if `outdated()` became true first. */
  async #drawn(view, settings, outdated) {
    const { gl, scene, mostPixels } = this;
    const { width, height } = view;
    if (!(Math.min(width, height) >= 1 && Math.max(width, height) <= mostPixels)) {
      throw new Error(`A view needs a width and a height from 1 to ${mostPixels}.`);
    }
    const { program, at } = await this.#program(settings);
    const seen = { gain: exposureGain(scene, view.pose), ...view, pose: refined(scene, view.pose) };
    const frame = this.#frame(width, height);
    for (let top = 0, rows; top < height; top += rows) {
      if (outdated()) return frame.free(), null;
      rows = clamp(Math.round((this.rate * BAND_SECONDS) / width / 2) * 2, 2, height - top);
      const started = performance.now();
      gl.useProgram(program);
      this.shading.set(at, seen, settings);
      gl.bindFramebuffer(gl.FRAMEBUFFER, frame.buffer);
      gl.viewport(0, top, width, rows);
      gl.drawArrays(gl.TRIANGLES, 0, 3);
      await this.#finished();
      const seconds = Math.max(performance.now() - started, 1) / 1000;
      const factor = (rows * width) / seconds / this.rate;
      // An empty band or a compilation must not count in full.
      if (factor > 1 || seconds > TIMED_SECONDS) this.rate *= clamp(factor, 0.25, 4) ** 0.5;
    }
    return frame;
  }

  #frame(width, height) {
    const { gl } = this;
    this.#requireContext();
    const [buffer, pixels] = [gl.createFramebuffer(), gl.createRenderbuffer()];
    gl.bindFramebuffer(gl.FRAMEBUFFER, buffer);
    gl.bindRenderbuffer(gl.RENDERBUFFER, pixels);
    gl.renderbufferStorage(gl.RENDERBUFFER, gl.RGBA8, width, height);
    gl.framebufferRenderbuffer(gl.FRAMEBUFFER, gl.COLOR_ATTACHMENT0, gl.RENDERBUFFER, pixels);
    const free = () => this.lost || (gl.deleteFramebuffer(buffer), gl.deleteRenderbuffer(pixels));
    return { buffer, width, height, free };
  }

  /** Waits for the GPU to do all that it was given, without blocking the page. */
  async #finished() {
    const { gl } = this;
    const fence = gl.fenceSync(gl.SYNC_GPU_COMMANDS_COMPLETE, 0);
    gl.flush();
    await this.#until(() => gl.getSyncParameter(fence, gl.SYNC_STATUS) === gl.SIGNALED);
    gl.deleteSync(fence);
  }

  async #until(done) {
    while (!this.lost && !done()) await pause();
    this.#requireContext();
  }

  #requireContext() {
    if (this.lost) throw new Error("The WebGL context was lost.");
  }

  #program(settings) {
    const source = this.shading.source(settings);
    if (!this.#programs.has(source)) this.#programs.set(source, this.#compiled(source));
    return this.#programs.get(source);
  }

  async #compiled(source) {
    const { gl } = this;
    const parallel = gl.getExtension("KHR_parallel_shader_compile");
    const program = gl.createProgram();
    const shaders = [[gl.VERTEX_SHADER, WHOLE_SCREEN], [gl.FRAGMENT_SHADER, source]].map(([kind, text]) => {
      const shader = gl.createShader(kind);
      gl.shaderSource(shader, text);
      gl.compileShader(shader);
      gl.attachShader(program, shader);
      return shader;
    });
    gl.linkProgram(program);
    // Any other question about the program would block the page until the driver is done with it.
    await this.#finished();
    if (parallel) await this.#until(() => gl.getProgramParameter(program, parallel.COMPLETION_STATUS_KHR));
    if (!gl.getProgramParameter(program, gl.LINK_STATUS)) {
      const why = gl.getShaderInfoLog(shaders[1]) || gl.getProgramInfoLog(program);
      throw new Error(`This device cannot compile the scene's shader. Try another browser or device. ${why}`);
    }
    const locations = {};
    const at = (name) => (locations[name] ??= gl.getUniformLocation(program, name));
    gl.useProgram(program);
    this.shading.bind(program, at);
    return { program, at };
  }
}
