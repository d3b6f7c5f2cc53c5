// Turns a mouse's and fingers' movements over a picture into these calls, with points in pixels:
//
//   move(factor, from, to)   zoom by the factor, and bring the point `from` to `to`
//   hover(point)             or with null when the mouse has left
//   tap(point, isTouch)
//
// The wheel alone and one finger moving up or down scroll the page, as everywhere else.
function followGestures(picture, { move, hover, tap }) {
  const STILL = 5; // a pointer that moves less than this many pixels taps
  const pressed = new Map();
  let travelled = 0;

  function pointOf(event) {
    const box = picture.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  }

  function grip() {
    const [a, b = a] = pressed.values();
    const middle = [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2];
    return { middle, spread: Math.hypot(a[0] - b[0], a[1] - b[1]) || 1 };
  }

  picture.onpointerdown = (event) => {
    if (event.button) return;
    travelled = pressed.size ? Infinity : 0;
    pressed.set(event.pointerId, pointOf(event));
    picture.setPointerCapture(event.pointerId);
  };
  picture.onpointermove = (event) => {
    if (!pressed.has(event.pointerId)) return hover(pointOf(event));
    const before = grip();
    pressed.set(event.pointerId, pointOf(event));
    const after = grip();
    travelled += Math.hypot(...after.middle.map((own, axis) => own - before.middle[axis]));
    if (travelled > STILL) move(after.spread / before.spread, before.middle, after.middle);
  };
  picture.onpointerup = (event) => {
    const isTap = pressed.delete(event.pointerId) && travelled <= STILL;
    if (isTap) tap(pointOf(event), event.pointerType === "touch");
  };
  picture.onpointercancel = (event) => pressed.delete(event.pointerId);
  picture.onpointerleave = (event) => {
    if (event.pointerType !== "touch") hover(null);
  };

  const active = { passive: false };
  const keepTwoFingers = (event) => {
    if (event.touches.length > 1 && event.cancelable) event.preventDefault();
  };
  const zoomByWheel = (event) => {
    if (!event.ctrlKey && !event.metaKey) return; // a touchpad's pinch sets ctrlKey too
    event.preventDefault();
    const point = pointOf(event);
    move(Math.exp(-Math.max(-40, Math.min(event.deltaY, 40)) / 100), point, point);
  };
  picture.addEventListener("touchmove", keepTwoFingers, active);
  picture.addEventListener("wheel", zoomByWheel, active);
}
