// The page's half of the dashboard. It holds no state of its own: it shows the elements that the
// server sends, and reports what the viewer does as orders, each naming a method of `Actions`.
"use strict";

const stream4d = (() => {
  const CLICK_PIXELS = 4;
  let wire = null, waiting = [], sent = 0, gesture = null, touched = null;

  function flush() {
    if (wire && waiting.length) wire.orders = JSON.stringify({sent: ++sent, orders: waiting.splice(0)});
  }

  function send(order) {
    waiting.push(order);
    flush();
  }

  // Of a run of like orders, as from a moving pointer, only each frame's last is sent.
  function sendLatest(order) {
    if (waiting.at(-1)?.[0] === order[0]) waiting.pop();
    if (waiting.push(order) === 1) requestAnimationFrame(flush);
  }

  // Elements are changed in place, so that plots, focus and half-made clicks survive.
  function morph(old, fresh) {
    if (old.nodeName !== fresh.nodeName) return old.replaceWith(fresh);
    if (old.nodeType !== Node.ELEMENT_NODE) {
      if (old.data !== fresh.data) old.data = fresh.data;
      return;
    }
    if (old.hasAttribute("data-keep") || old.isEqualNode(fresh)) return;
    for (const {name} of [...old.attributes]) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
    for (const {name, value} of fresh.attributes) {
      if (old.getAttribute(name) !== value) old.setAttribute(name, value);
    }
    const children = [...fresh.childNodes];
    while (old.childNodes.length > children.length) old.lastChild.remove();
    children.forEach((child, at) => old.childNodes[at] ? morph(old.childNodes[at], child) : old.append(child));
    if (old !== touched) settle(old);
  }

  // Show the server's value in a control that the viewer is not using.
  function settle(control) {
    if (control.nodeName === "INPUT") control.value = control.defaultValue;
    if (control.nodeName === "SELECT") {
      control.selectedIndex = Math.max(0, [...control.options].findIndex(option => option.defaultSelected));
    }
  }

  // Rows of pixels from `top` down, or a whole new image. The server is not told: it knows.
  function draw(root, top, pixels) {
    const source = root.children[0].renderers[0].data_source, [rows, columns] = pixels.shape;
    if (top === null) return source.setv({data: {image: [pixels]}}, {sync: false});
    const place = [0, {start: top, stop: top + rows}, {start: 0, stop: columns}];
    source.patch({image: [[place, pixels]]}, {sync: false});
  }

  function receive(model) {
    const [, elements, changes] = model.screen;  // the count only makes each message differ
    const roots = model.document.roots(), template = document.createElement("template");
    for (const [name, ...change] of changes) draw(roots.find(root => root.name === name), ...change);
    template.innerHTML = elements;
    for (const fresh of [...template.content.children]) morph(document.getElementById(fresh.id), fresh);
    requestAnimationFrame(() => setTimeout(() => send(["painted"])));
  }

  const orderOf = (element, kind) => JSON.parse(element.dataset[kind]);
  const frameOf = event => event.target.closest?.(".large .picture .frame");
  const paneOf = frame => frame.closest(".large").dataset.pane;

  function shares(event, frame) {
    const box = frame.getBoundingClientRect();
    return [(event.clientY - box.top) / box.height, (event.clientX - box.left) / box.width];
  }

  function beginGesture(event) {
    const frame = frameOf(event);
    if (!frame) return;
    const pane = paneOf(frame), grip = event.target.closest("[data-grip]")?.dataset.grip;
    let order = ["pan", pane];
    if (event.button === 0 && !event.shiftKey) {
      order = pane === "real" ? ["select"] : grip ? ["drag_detector", grip] : order;
    }
    gesture = {frame, order, start: shares(event, frame), x: event.clientX, y: event.clientY, moved: false};
    frame.setPointerCapture(event.pointerId);
  }

  function movePointer(event) {
    if (gesture) {
      gesture.moved ||= Math.hypot(event.clientX - gesture.x, event.clientY - gesture.y) > CLICK_PIXELS;
      if (gesture.moved) sendLatest([...gesture.order, gesture.start, shares(event, gesture.frame), false]);
    } else if (frameOf(event)) {
      sendLatest(["point", paneOf(frameOf(event)), shares(event, frameOf(event))]);
    }
  }

  function endGesture(event) {
    if (!gesture) return;
    const {frame, order, start, moved} = gesture, ended = moved && event.type === "pointerup";
    gesture = null;
    if (moved || order[0] === "select") send([...order, start, ended ? shares(event, frame) : start, true]);
    else if (paneOf(frame) === "diffraction" && event.type === "pointerup") send(["pick_origin", start]);
  }

  function zoom(event) {
    const frame = frameOf(event);
    if (!frame) return;
    event.preventDefault();
    const lines = event.deltaY / (event.deltaMode ? 3 : 100);
    send(["zoom", paneOf(frame), 1.25 ** -Math.max(-3, Math.min(3, lines)), shares(event, frame)]);
  }

  function click(event) {
    const button = event.target.closest("[data-click]"), tile = event.target.closest("#tiles .picture");
    if (button) send(orderOf(button, "click"));
    else if (tile) send(["enlarge", tile.dataset.key]);
  }

  function change({target}) {
    if (target.dataset.change) {
      send([...orderOf(target, "change"), target.value]);
      target.blur();
      if (!target.matches(".text")) settle(target);  // the server sends text back as it was typed
    }
    touched = null;
  }

  function press(event) {
    if (event.target.matches("input, select")) return;
    const step = {ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1]}[event.key];
    if (step) send(["nudge", ...step]);
    if (event.key === "Escape") send(["deselect"]);
  }

  function start(model) {
    wire = model;
    const listeners = {
      pointerdown: beginGesture, pointermove: movePointer, pointerup: endGesture,
      pointercancel: endGesture, wheel: zoom, click, change, keydown: press,
      input: ({target}) => {
        touched = target;
        if (target.dataset.input) sendLatest([...orderOf(target, "input"), target.value]);
      },
      focusout: () => { touched = null; },
      contextmenu: event => frameOf(event) && event.preventDefault(),
    };
    for (const [name, listener] of Object.entries(listeners)) {
      document.addEventListener(name, listener, {passive: false});
    }
    for (const frame of document.querySelectorAll(".large .frame")) {
      frame.addEventListener("pointerleave", () => send(["point", paneOf(frame), null]));
    }
    new ResizeObserver(([{contentRect}]) => {
      send(["resize", Math.round(contentRect.width * devicePixelRatio)]);
    }).observe(document.querySelector(".large"));
  }

  function lost() {
    wire = null;
    document.getElementById("lost").hidden = false;
    document.getElementById("screen").classList.add("lost");
  }

  return {start, receive, lost};
})();
