// Orbiting, panning and zooming, by mouse, touch and keys, within the limits that web/start.py sets.
// A forward-facing scene is zoomed and panned as a photo is, so that its camera stays among those that took it.

const [LEAST_ZOOM, MOST_ZOOM] = [0.8, 4];
const OVERHANG = 0.05; // How far such a scene pans past the first view's edges, as a share of its size.
// Moves are shares of the picture's shorter side. A long one is made in small parts, so that it ends at a limit.
const [KEY_MOVE, SMALL_MOVE] = [0.05, 0.005];
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const ZOOM_KEYS = { "+": 1 / 1.15, "=": 1 / 1.15, "-": 1.15, _: 1.15 };

class Controls {
  #pointers = new Map();

  /** `onMove` is called after each move that the user makes. */
  constructor(element, scene, onMove) {
    Object.assign(this, { element, onMove, start: scene.start, limits: scene.limits });
    this.goTo(scene.start.pose);
    element.addEventListener("pointerdown", (event) => {
      element.setPointerCapture(event.pointerId);
      this.#pointers.set(event.pointerId, [event.clientX, event.clientY]);
    });
    for (const name of ["pointerup", "pointercancel"]) {
      element.addEventListener(name, (event) => this.#pointers.delete(event.pointerId));
    }
    element.addEventListener("pointermove", (event) => this.#dragged(event));
    element.addEventListener("contextmenu", (event) => event.preventDefault());
    element.addEventListener("wheel", (event) => this.#scrolled(event), { passive: false });
  }

  /** It then orbits a point ahead of this matrix's camera, as far off as the subject is from the first view. */
  goTo(matrix) {
    Object.assign(this, { pose: columns(matrix), distance: this.start.distance, zoom: 1, shift: [0, 0] });
  }

  /**
   * A pinhole camera, in CSS pixels, that at first sees all that the first view does. It fills the element, except
   * where a forward-facing scene has no more to show.
   */
  view() {
    const { start, element } = this;
    const room = [element.clientWidth, element.clientHeight].map((side) => Math.max(side, 1));
    const scale = this.zoom * Math.min(room[0] / start.width, room[1] / start.height);
    const [whole, focal] = [scaled([start.width, start.height], scale), scale * start.fx];
    const size = this.limits.forward ? room.map((side, i) => Math.min(side, whole[i])) : room;
    const reach = whole.map((side, i) => (Math.max(side - size[i], 0) / 2 + OVERHANG * side) / focal);
    this.shift = this.shift.map((shift, i) => clamp(shift, -reach[i], reach[i]));
    const [cx, cy] = plus(scaled(size, 0.5), this.shift, focal);
    return { width: size[0], height: size[1], fx: focal, fy: focal, cx, cy, pose: this.pose };
  }

  /** Moves as a key asks, and returns whether it was one of those that move. */
  pressed({ key, shiftKey }) {
    if (key in ZOOM_KEYS) this.#zoom(ZOOM_KEYS[key]);
    else if (!(key in ARROWS)) return false;
    else if (shiftKey) this.#pan(...scaled(ARROWS[key], KEY_MOVE));
    else this.#orbit(...scaled(ARROWS[key], KEY_MOVE));
    this.onMove();
    return true;
  }

  get #side() {
    return Math.min(this.element.clientWidth, this.element.clientHeight);
  }

  #dragged(event) {
    const before = this.#pointers.get(event.pointerId);
    if (!before) return;
    const now = [event.clientX, event.clientY];
    const [x, y] = scaled(minus(now, before), 1 / this.#side);
    const other = [...this.#pointers].find(([id]) => id !== event.pointerId)?.[1];
    this.#pointers.set(event.pointerId, now);
    if (other) {
      this.#pan(x / 2, y / 2);
      this.#zoom((norm(minus(before, other)) + 1) / (norm(minus(now, other)) + 1));
    } else if (event.buttons > 1 || event.shiftKey) {
      this.#pan(x, y);
    } else {
      this.#orbit(x, y);
    }
    this.onMove();
  }

  #scrolled(event) {
    event.preventDefault();
    const pace = event.deltaMode ? 0.03 : event.ctrlKey ? 0.01 : 0.001; // A touchpad's pinch comes with Ctrl.
    this.#zoom(Math.exp(clamp(event.deltaY * pace, -0.3, 0.3)));
    this.onMove();
  }

  #orbit(x, y) {
    const speed = this.limits.forward ? 2 * this.limits.turn : 3;
    const about = (axis) => (part) => {
      const [right, top, back] = this.pose.slice(0, 3).map((one) => turned(one, axis, speed * part));
      return [right, top, back, plus(this.pose[3], minus(back, this.pose[2]), this.distance)];
    };
    this.#withinLimits(about(this.limits.up), -x);
    this.#withinLimits(about(this.pose[0]), -y);
  }

  #pan(x, y) {
    const angle = this.#side / this.view().fx;
    if (this.limits.forward) {
      this.shift = plus(this.shift, [x, y], angle);
      return;
    }
    const along = (axis) => (part) => [...this.pose.slice(0, 3), plus(this.pose[3], axis, part * angle * this.distance)];
    this.#withinLimits(along(this.pose[0]), -x);
    this.#withinLimits(along(this.pose[1]), y);
  }

  /** A factor under 1 brings the subject nearer. */
  #zoom(factor) {
    if (this.limits.forward) {
      this.zoom = clamp(this.zoom / factor, LEAST_ZOOM, MOST_ZOOM);
      return;
    }
    const [right, top, back, centre] = this.pose;
    const distance = clamp(this.distance * factor, ...this.limits.distance);
    this.pose = [right, top, back, plus(centre, back, distance - this.distance)];
    this.distance = distance;
  }

  /** Makes as much of a move as breaks no limit. A path may have left the camera outside one, so it may come back. */
  #withinLimits(moved, amount) {
    const parts = Math.ceil(Math.abs(amount) / SMALL_MOVE);
    for (let i = 0; i < parts; i++) {
      const [pose, before] = [moved(amount / parts), this.#excesses(this.pose)];
      if (this.#excesses(pose).some((excess, j) => excess > Math.max(before[j], 0) + 1e-9)) return;
      this.pose = pose;
    }
  }

  /** How far a pose is past each limit. */
  #excesses([, top, back, centre]) {
    const { up, tilt, turn, reach } = this.limits;
    const [, , firstBack, firstCentre] = columns(this.start.pose);
    const subject = plus(firstCentre, firstBack, -this.start.distance);
    const angle = Math.atan2(dot(back, up), dot(top, up));
    const away = norm(minus(plus(centre, back, -this.distance), subject));
    return [tilt[0] - angle, angle - tilt[1], norm(minus(back, firstBack)) - turn, away - reach];
  }
}
