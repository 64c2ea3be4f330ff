// Keeping a renderer through the loss of its WebGL context, as when a phone changes apps, and checking its pictures.

const RESTORE_SECONDS = 3; // After this long, a new canvas takes the place of one that the browser has not restored.
const MOST_TRIES = 4;
const DAMAGED = "This file is damaged. Download it again, or ask for another copy.";
const TAKEN_AWAY = "The browser has taken the GPU away from this page. Close other tabs, and reload it.";
// A device is wrong if over this share of the checked pixels are further than this from Python's, out of 255.
const [MOST_WRONG_SHARE, TOLERANCE] = [0.25, 4];

class Device {
  #opened;

  /** `onBlock` is called after each block that is unpacked, and `onLost` when the context is found to be lost. */
  constructor(canvas, scene, onBlock, onLost) {
    Object.assign(this, { canvas, scene, onBlock, onLost });
    this.#opened = this.#open(null);
  }

  /** What `work` makes of a renderer. If the context is lost meanwhile, it is called again with a new one. */
  async use(work) {
    for (;;) {
      const opened = this.#opened;
      const renderer = await opened;
      try {
        const result = renderer.lost || (await work(renderer));
        if (!renderer.lost) return result;
      } catch (error) {
        if (!renderer.lost) throw error;
      }
      if (this.#opened === opened) this.#opened = this.#open(renderer);
    }
  }

  /** A renderer with the scene loaded, in place of one that was lost, if any. */
  async #open(lost) {
    if (!window.DecompressionStream) throw new Error("This browser is too old to unpack the scene. Update it.");
    for (let tries = 0; tries < MOST_TRIES; tries++) {
      if (lost) await this.#restore(lost.gl);
      const gl = this.canvas.getContext("webgl2", { antialias: false, alpha: false, depth: false });
      if (!gl && lost) break;
      if (!gl) throw new Error("This browser shows only a still picture, because it has no WebGL2 or has turned it off. Try another.");
      const renderer = new Renderer(gl, this.scene);
      try {
        await renderer.load(this.onBlock);
      } catch (error) {
        const unreadable = error instanceof DOMException || error instanceof TypeError; // From base 64 or zlib.
        if (!renderer.lost) throw unreadable ? new Error(`${DAMAGED} (${error.message})`) : error;
      }
      if (!renderer.lost) return renderer;
      lost = renderer;
    }
    throw new Error(TAKEN_AWAY);
  }

  async #restore(gl) {
    this.onLost();
    for (let waited = 0; gl.isContextLost() && waited < RESTORE_SECONDS; waited += document.hidden ? 0 : 0.1) {
      await pause(0.1);
    }
    if (!gl.isContextLost()) return;
    const [old, focused] = [this.canvas, document.activeElement === this.canvas];
    old.replaceWith((this.canvas = old.cloneNode()));
    if (focused) this.canvas.focus({ preventScroll: true });
  }
}

/** Whether it draws the pixels of web/still.py as Python did. Some drivers compile a shader wrongly, and say nothing. */
async function drawsRightly(renderer, scene) {
  const { start, check } = scene;
  const errors = [];
  for (const { row, pixels } of check.rows) {
    const view = { ...start, pose: columns(start.pose), gain: check.gain, height: 1, cy: start.cy - row };
    const { data } = await renderer.picture(view, settingsWith(scene, {}), 1);
    errors.push(...pixels.map(([x, ...rgb]) => Math.max(...rgb.map((byte, c) => Math.abs(byte - data[4 * x + c])))));
  }
  return errors.filter((error) => error > TOLERANCE).length <= MOST_WRONG_SHARE * errors.length;
}
