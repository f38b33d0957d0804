// Shows a chart's values under the pointer, swaps in a fresh page every few seconds, and says so when it cannot.
const EVERY_MS = 10000;
const PENDING_MS = 2000;
const STALE_MS = 35000;
let freshAt = Date.now();
let obstacle = "";
let chosen = null; // the time of the step that the reader points at

const main = document.querySelector("main");
const steps = () => main.dataset.steps?.split("|") ?? [];
const timeOf = (label) => label.split(",")[0];

// All charts share one axis, so all show the chosen step.
function show() {
  const labels = steps();
  const index = labels.map(timeOf).indexOf(chosen);
  for (const figure of main.querySelectorAll(":scope > :not(.held) figure")) {
    const step = index < 0 ? Number(figure.dataset.step) : index;
    figure.values ??= JSON.parse(figure.dataset.values);
    write(figure.querySelector(".step"), labels[step]);
    figure.querySelectorAll(".legend b").forEach((value, series) => write(value, figure.values[series][step]));
    const cursor = figure.querySelector(".cursor");
    const width = (cursor.dataset.right - cursor.dataset.left) / labels.length;
    cursor.setAttribute("x", Number(cursor.dataset.left) + step * width);
    cursor.setAttribute("width", index < 0 ? 0 : width);
    const words = [...figure.querySelectorAll(".legend li:not(.key)")].map((item) => item.textContent.trim());
    cursor.parentNode.setAttribute("aria-valuenow", step);
    cursor.parentNode.setAttribute("aria-valuetext", words.join(". "));
  }
}

function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function choose(step) {
  const labels = steps();
  chosen = step === null ? null : timeOf(labels[Math.max(0, Math.min(labels.length - 1, step))]);
  show();
}

function point(event) {
  const chart = event.target.closest("figure > svg");
  if (!chart) return;
  const { left, right } = chart.querySelector(".cursor").dataset;
  const { x } = new DOMPoint(event.clientX, event.clientY).matrixTransform(chart.getScreenCTM().inverse());
  choose(Math.floor(((x - left) / (right - left)) * steps().length));
}

main.addEventListener("pointerdown", point);
main.addEventListener("pointermove", point);
main.addEventListener("pointerout", (event) => {
  if (event.pointerType === "mouse" && chosen && !event.relatedTarget?.closest("figure > svg")) choose(null);
});
main.addEventListener("keydown", (event) => {
  if (!event.target.matches("figure > svg") || event.altKey || event.ctrlKey || event.metaKey) return;
  const step = Number(event.target.getAttribute("aria-valuenow"));
  const to = { ArrowLeft: step - 1, ArrowRight: step + 1, Home: 0, End: Infinity, Escape: null }[event.key];
  if (to === undefined) return;
  event.preventDefault();
  choose(to);
});

function judge() {
  const seconds = Math.round((Date.now() - freshAt) / 1000);
  const stale = obstacle !== "" || seconds * 1000 > STALE_MS;
  const notice = document.getElementById("stale");
  const cause = `This page is stale: ${obstacle || "it has not been refreshed"}.`;
  document.body.classList.toggle("stale", stale);
  notice.hidden = !stale;
  write(notice.firstElementChild, cause);
  notice.lastElementChild.textContent = `All below is ${seconds < 120 ? `${seconds} s` : `${Math.round(seconds / 60)} min`} old.`;
  document.title = stale ? "Stale · tidewatt" : main.dataset.title;
}

// A part in which text is selected stays where it is, since moving or replacing it would clear the selection.
function swap(fresh) {
  const selection = getSelection();
  const isSelected = (part) => !selection.isCollapsed && selection.getRangeAt(0).intersectsNode(part);
  const held = new Map([...main.children].filter(isSelected).map((part) => [part.id, part]));
  const places = (id) => [...(document.getElementById(id)?.querySelectorAll("a, .wide, figure > svg") ?? [])];
  const focused = document.activeElement;
  const focusedPart = focused.closest("main > *")?.id;
  const focusedAt = places(focusedPart).indexOf(focused);
  const scrolled = [scrollY, main.querySelector(".wide")?.scrollLeft ?? 0];

  for (const part of [...main.children]) if (!held.has(part.id)) part.remove();
  let last = null;
  for (const part of [...fresh.children]) {
    if (!held.has(part.id)) last ? last.after(part) : main.prepend(part);
    last = held.get(part.id) ?? part;
  }
  held.forEach((part) => part.classList.add("held"));
  for (const name in main.dataset) delete main.dataset[name];
  Object.assign(main.dataset, fresh.dataset);

  show();
  main.querySelector(".wide")?.scrollTo(scrolled[1], 0);
  scrollTo(scrollX, scrolled[0]);
  const again = places(focusedPart);
  const link = focused.getAttribute("href"); // rows change places, so a link is found by its address
  const sameLink = link && again[focusedAt]?.getAttribute("href") !== link && again.find((one) => one.getAttribute("href") === link);
  (sameLink || again[focusedAt])?.focus({ preventScroll: true });
}

const refreshSoon = () => setTimeout(refresh, "pending" in main.dataset ? PENDING_MS : EVERY_MS);

async function refresh() {
  try {
    // Not location.href, since fetch refuses an address that holds a password.
    const address = location.origin + location.pathname + location.search;
    const reply = await fetch(address, { signal: AbortSignal.timeout(EVERY_MS) });
    const fresh = new DOMParser().parseFromString(await reply.text(), "text/html").querySelector("main[data-title]");
    obstacle = reply.ok && fresh ? "" : `the answer was HTTP ${reply.status}, with no status page`;
    if (!obstacle) {
      freshAt = Date.now();
      swap(fresh);
    }
  } catch {
    obstacle = "the coordinator does not answer";
  }
  judge();
  refreshSoon();
}

show();
refreshSoon();
setInterval(judge, 1000);
