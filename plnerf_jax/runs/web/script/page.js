// The page: its messages and buttons, and drawing roughly while the view moves and sharply once it rests.
// The body's `data-state` is loading, drawing, playing, resting, still, lost or failed.

const REST_SECONDS = 0.15;
const [FEWEST_PIXELS, SMOOTH_PIXELS, MOST_PIXELS] = [64 * 64, 1280 * 720, 1920 * 1080];
const WRONG_DEVICE = "This device draws the scene wrongly, so only the still picture is right. Try another browser or device.";

const element = (id) => document.getElementById(id);
const isPressed = (id) => element(id).getAttribute("aria-pressed") === "true";

/** The still picture takes the canvas's place whenever the page cannot draw. */
function enter(state, message) {
  document.body.dataset.state = state;
  if (["still", "lost", "failed"].includes(state)) document.body.classList.remove("live");
  if (element("message").textContent !== message) element("message").textContent = message;
  element("notice").hidden = !message;
  element("buttons").disabled = ["loading", "still", "failed"].includes(state);
}

/** How many pixels a moving view gets. Up to 720p it keeps to 30 frames a second, and beyond that to 60. */
function movingPixels(rate) {
  return Math.max(FEWEST_PIXELS, Math.min(rate / 30, SMOOTH_PIXELS), rate / 90);
}

class Page {
  #changes = 0;
  #wake = () => {};
  #playingSince = null;
  #touched = false; // Until then the still picture is right, and stays while it is the sharper.

  constructor(scene, device, trusted) {
    Object.assign(this, { scene, device, warning: trusted ? "" : WRONG_DEVICE, wantsStill: !trusted });
    const stage = element("stage");
    this.controls = new Controls(stage, scene, () => this.#play(false));
    const toggle = (id) => element(id).setAttribute("aria-pressed", !isPressed(id));
    const actions = {
      play: () => this.#play(this.#playingSince === null),
      reset: () => (this.controls.goTo(scene.start.pose), this.#play(false)),
      depth: () => toggle("depth"),
      compare: () => (toggle("compare"), (element("explanation").hidden = !isPressed("compare"))),
      anyway: () => {
        this.wantsStill = !this.wantsStill;
        element("anyway").textContent = this.wantsStill ? "Show it anyway" : "Show the still picture";
      },
    };
    for (const [id, act] of Object.entries(actions)) {
      element(id).addEventListener("click", () => (act(), this.#changed(true)));
    }
    element("divider").addEventListener("input", () => device.use((renderer) => this.#present(renderer)));
    document.addEventListener("keydown", (event) => this.#pressed(event));
    stage.addEventListener("webglcontextlost", () => this.#changed(false), { capture: true });
    new ResizeObserver(() => this.#changed(false)).observe(stage);

    element("anyway").hidden = trusted;
    [element("near").textContent, element("far").textContent] = scene.depthKey.ends;
    element("ramp").style.background = `linear-gradient(to right, ${scene.depthKey.colours})`;
    [element("left").textContent, element("right").textContent] = COMPARISON.sides.map((side) => side.label);
    element("explanation").textContent = COMPARISON.explanation;
  }

  async run() {
    for (;;) {
      const seen = this.#changes;
      const outdated = () => this.#changes !== seen;
      if (this.wantsStill) {
        enter("still", this.warning);
      } else {
        await this.device.use((renderer) => this.#draw(renderer, outdated));
        if (outdated() || this.#playingSince !== null) continue;
        enter("resting", this.warning);
      }
      await new Promise((resume) => (this.#wake = resume));
    }
  }

  /** One quick frame, and then ever sharper ones for as long as nothing changes. */
  async #draw(renderer, outdated) {
    const { scene } = this;
    const playing = this.#playingSince !== null;
    enter(playing ? "playing" : "drawing", this.warning);
    if (playing) {
      const frame = Math.floor(((performance.now() - this.#playingSince) / 1000) * scene.fps);
      this.controls.goTo(scene.path[frame % scene.path.length]);
    }
    const nextFrame = new Promise(requestAnimationFrame);
    let pixels = movingPixels(renderer.rate / (isPressed("compare") ? 2 : 1));
    let sharp = await this.#show(renderer, pixels, () => false, true);
    await nextFrame;
    if (playing || sharp || outdated()) return;
    await new Promise((resume) => ((this.#wake = resume), setTimeout(resume, 1000 * REST_SECONDS)));
    while (!sharp && !outdated()) sharp = await this.#show(renderer, (pixels *= 10), outdated);
  }

  /** With at most this many pixels, and cheaper settings if `quick`. Returns whether it is now as sharp as it gets. */
  async #show(renderer, pixels, outdated, quick = false) {
    const [view, depth, split, touched] = [this.controls.view(), isPressed("depth"), isPressed("compare"), this.#touched];
    const [fits, full] = [pixels, MOST_PIXELS].map((count) => Math.sqrt(count / (view.width * view.height)));
    const most = Math.min(full, devicePixelRatio);
    // In steps, so that the picture does not shimmer as the rate wavers.
    const zoom = fits >= most ? most : 2 ** (Math.floor(4 * Math.log2(fits)) / 4);
    const size = [view.width, view.height].map((side) => Math.max(Math.round(side * zoom), 1));
    const changes = split ? COMPARISON.sides.map((side) => side.settings) : [quick ? this.scene.moving : {}];
    const sides = changes.map((change) => settingsWith(this.scene, { ...change, depth }));
    const sharp = zoom === most && (split || !quick);
    if (!(await renderer.draw(resized(view, ...size), sides, outdated))) return false;
    for (const { style } of [element("picture"), element("split")]) {
      Object.assign(style, { width: `${view.width}px`, height: `${view.height}px` });
    }
    [element("key").hidden, element("split").hidden] = [!depth, !split];
    this.#present(renderer);
    if (touched || sharp) document.body.classList.add("live");
    return sharp;
  }

  #present(renderer) {
    const percent = element("divider").valueAsNumber;
    element("split").style.setProperty("--share", `${percent}%`);
    renderer.present(percent / 100);
  }

  #changed(byUser) {
    this.#touched ||= byUser;
    this.#changes++;
    this.#wake();
  }

  #play(on) {
    this.#playingSince = on ? performance.now() : null;
    element("play").textContent = on ? "Stop" : "Play";
    this.#changed(true);
  }

  /** Keys work wherever the focus is, except those that the focused control takes itself. */
  #pressed(event) {
    const { key, target } = event;
    const taken = target.matches("input") ? key in ARROWS || key === "Home" : target.matches("button") && key === " ";
    if (taken || event.ctrlKey || event.metaKey || event.altKey || element("buttons").disabled) return;
    const button = { " ": "play", r: "reset", home: "reset", d: "depth" }[key.toLowerCase()];
    if (button && !event.repeat) element(button).click();
    if (button || this.controls.pressed(event)) event.preventDefault();
  }
}

/** Starts the page, and returns what it offers to other scripts. */
function begin() {
  const scene = JSON.parse(element("scene").textContent);
  enter("loading", "Unpacking the scene…");
  const onLost = () => {
    if (!["still", "failed"].includes(document.body.dataset.state)) enter("lost", "Restoring the scene…");
  };
  const device = new Device(element("picture"), scene, () => element("progress").value++, onLost);
  device
    .use((renderer) => (enter("loading", "Preparing the first picture…"), drawsRightly(renderer, scene)))
    .then((trusted) => new Page(scene, device, trusted).run())
    .catch((error) => (enter("failed", error.message), (element("anyway").hidden = true)));
  return {
    /** A promise of the `ImageData` of one of `check --json`'s views. shading.js says what `changes` may hold. */
    async render(view, changes = {}) {
      const settings = settingsWith(scene, changes);
      const local = { ...view, pose: await localPose(scene, columns(view.camera_to_world)) };
      return device.use((renderer) => renderer.picture(local, settings, raysAcross(scene, local)));
    },
  };
}

window.plnerf = begin();
