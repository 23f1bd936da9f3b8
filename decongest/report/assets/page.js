// What the widgets share. Text from a run goes in through textContent only.

const ARRAYS = { f4: Float32Array, i4: Int32Array, u1: Uint8Array, u2: Uint16Array, u4: Uint32Array };

function revived(_, value) {
  if (!value?.$type) return value;
  if (value.$type === "range") return Int32Array.from({ length: value.$length }, (_, at) => at);
  const text = atob(value.$bytes);
  const bytes = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
  return new ARRAYS[value.$type](bytes.buffer);
}

const { clock, blocks } = JSON.parse(document.getElementById("data").textContent, revived);
const drawers = {};

// Local time in the run's zone. Charts get this text, because Plotly would move numbers to the reader's zone.
function timeText(step) {
  const [, offsetS] = clock.offsets.findLast(([first]) => first <= step);
  return new Date((clock.start_s + step * clock.step_s + offsetS) * 1000).toISOString().slice(0, 16).replace("T", " ");
}

function make(tag, className, text = "", style = {}) {
  const element = Object.assign(document.createElement(tag), { className, textContent: text });
  Object.assign(element.style, style);
  return element;
}

function showOnMap(step) {
  document.dispatchEvent(new CustomEvent("show-step", { detail: step }));
}

async function drawPage() {
  for (const button of document.querySelectorAll("[data-step]")) {
    button.addEventListener("click", () => showOnMap(Number(button.dataset.step)));
  }
  for (const element of document.querySelectorAll("[data-draw]")) {
    await drawers[element.dataset.draw](element, blocks[element.dataset.block]);
    await new Promise((next) => setTimeout(next)); // Lets the reader scroll while the rest is drawn.
  }
  document.body.dataset.ready = "true";
}
