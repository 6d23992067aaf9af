// Asks the server for panels, and puts their parts in place. The server escapes all text; nothing here builds HTML.
"use strict";

const $ = (id) => document.getElementById(id);
const query = new URLSearchParams(location.search);
const engineer = document.body.dataset.view === "engineer";
// Seconds between two requests for each panel.
const PANELS = engineer ? { state: 1, history: 3, estimates: 3, models: 3 } : { operator: 1 };
// A server that has not answered by then is taken as lost. Estimates may first have to start a process.
const PATIENCE = { estimates: 300, other: 10 };
// Told apart by readers with any kind of colour vision.
const COLOURS = ["#0072b2", "#56b4e9", "#009e73", "#7fceb9", "#8a5a9e", "#cc79a7", "#55606c", "#a3adb8"];
const DASHES = ["solid", "dash", "dot"];

const shown = new Map();
const troubles = new Map();
const waiting = new Map();
let choice = 0;
let answered = null;
let plotly = null;

if (engineer && !query.has("span")) query.set("span", 86400);

function localTime(seconds) {
  const moment = new Date(1000 * seconds);
  return new Date(moment - 60000 * moment.getTimezoneOffset()).toISOString().slice(0, -1).replace("T", " ");
}

async function ask(path, options = {}) {
  const token = sessionStorage.getItem("token");
  const headers = { ...options.headers, ...(token && { Authorization: `Bearer ${token}` }) };
  const reply = await fetch(path, { ...options, headers });
  if (!reply.ok) throw Object.assign(new Error(await reply.text()), { status: reply.status });
  return reply;
}

function place(html) {
  const template = document.createElement("template");
  template.innerHTML = html;
  for (const part of [...template.content.children]) {
    const old = $(part.id);
    if (!old || shown.get(part.id) === part.outerHTML) continue;
    shown.set(part.id, part.outerHTML);
    if (part.dataset.chart) {
      draw(old, JSON.parse(part.dataset.chart));
      continue;
    }
    for (const time of part.querySelectorAll("time")) time.textContent = localTime(time.dataset.at).slice(0, -4);
    const scrolled = [...old.querySelectorAll(".scroll, .wide")].map((box) => [box.scrollLeft, box.scrollTop]);
    old.replaceWith(part);
    part.querySelectorAll(".scroll, .wide").forEach((box, index) => box.scrollTo(...(scrolled[index] ?? [0, 0])));
  }
}

// The library is large, so it is fetched only when there is something to draw.
function loadPlotly() {
  plotly ??= new Promise((onload, onerror) => {
    document.head.append(Object.assign(document.createElement("script"), { src: "plotly.min.js", onload, onerror }));
  });
  return plotly.catch(() => report("charts", "The charts could not be loaded. Reload the page."));
}

async function draw(box, chart) {
  box.hidden = !chart?.lines.length;
  if (box.hidden) return;
  await loadPlotly();
  // Plotly reads tags in its labels.
  const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
  const x = chart.times.map(localTime);
  const traces = chart.lines.map(([name, y], index) => ({
    x,
    y,
    name: plain(name),
    mode: x.length < 20 ? "lines+markers" : "lines",
    yaxis: chart.apart?.[index] ? "y2" : "y",
    line: { width: 1.6, color: COLOURS[index % COLOURS.length], dash: DASHES[Math.floor(index / COLOURS.length) % 3] },
  }));
  const axis = { gridcolor: "#e6e9ed", zerolinecolor: "#b9c2cc", automargin: true, exponentformat: "e" };
  const layout = {
    height: 220,
    margin: { l: 64, r: 10, t: 8, b: 36 },
    font: { family: "system-ui, sans-serif", size: 12, color: "#5a6572" },
    xaxis: { ...axis, type: "date" },
    yaxis: { ...axis, title: { text: plain(chart.unit), standoff: 8 } },
    yaxis2: { ...axis, overlaying: "y", side: "right", showgrid: false },
    showlegend: traces.length > 1,
    hovermode: "x unified",
    uirevision: choice, // a zoom lasts until another period is chosen
  };
  await Plotly.react(box, traces, layout, { displayModeBar: false, responsive: true });
}

function report(panel, trouble) {
  if (trouble) troubles.set(panel, trouble);
  else troubles.delete(panel);
  $("trouble").hidden = !troubles.size;
  $("trouble").textContent = [...new Set(troubles.values())].join(" ");
}

function askForToken(reason) {
  for (const timer of waiting.values()) clearTimeout(timer);
  document.querySelector("main").hidden = true;
  $("sign-in").hidden = false;
  $("sign-in-reason").textContent = reason;
}

async function refresh(panel) {
  const asked = choice;
  const heartbeat = panel === "state" || panel === "operator";
  waiting.delete(panel);
  try {
    const signal = AbortSignal.timeout(1000 * (PATIENCE[panel] ?? PATIENCE.other));
    const html = await (await ask(`panel/${panel}?${query}`, { signal })).text();
    if (asked === choice) place(html);
    report(panel, null);
    if (heartbeat) {
      answered = Date.now() / 1000;
      document.title = `${document.querySelector("h1").textContent} · hensoc`;
      // Stay with this plant when another one begins to call.
      const { model, plant } = $("state").dataset;
      if (model && !query.has("model")) remember({ model, plant });
    }
  } catch (error) {
    if (error.status === 401) return askForToken(sessionStorage.getItem("token") ? error.message : "");
    if (error.status === 403) return askForToken(error.message);
    const since = answered ? ` What is shown is from ${localTime(answered).slice(0, -4)}.` : "";
    report(panel, error.status ? error.message : `The server does not answer.${since}`);
  }
  if (heartbeat) document.body.classList.toggle("lost", troubles.has(panel));
  const pause = asked === choice ? 1000 * PANELS[panel] : 0;
  if ($("sign-in").hidden) waiting.set(panel, setTimeout(() => whenVisible(() => refresh(panel), heartbeat), pause));
}

// Trends and estimates cost the server time, so a hidden tab does without them.
function whenVisible(work, always) {
  if (always || !document.hidden) work();
  else document.addEventListener("visibilitychange", () => waiting.size && hurry(), { once: true });
}

function hurry() {
  for (const [panel, timer] of [...waiting]) {
    clearTimeout(timer);
    refresh(panel);
  }
}

function remember(changes) {
  for (const [key, value] of Object.entries(changes)) query.set(key, value);
  history.replaceState(null, "", `?${query}`);
  for (const link of document.querySelectorAll("[data-keep]")) link.search = query;
  if (!engineer) return;
  for (const button of $("spans").children) button.ariaPressed = button.dataset.span === query.get("span");
  $("now").hidden = !query.get("until");
}

function choose(changes) {
  choice += 1;
  remember(changes);
  hurry();
}

async function attempt(name, work) {
  try {
    await work();
    report(name, null);
  } catch (error) {
    report(name, error.message);
    setTimeout(report, 10000, name, null);
  }
}

async function showInstant(number) {
  place(await (await ask(`panel/instant?${query}&instant=${number}`)).text());
  $("detail").showModal();
}

async function download() {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(await (await ask(`record.csv?${query}`)).blob());
  link.download = "record.csv";
  link.click();
  URL.revokeObjectURL(link.href);
}

function confirmAction({ action, question, model, plant, version, expected }) {
  $("question").textContent = question;
  $("comment").value = "";
  $("outcome").hidden = true;
  $("confirm-form").onsubmit = async (event) => {
    event.preventDefault();
    const fields = { model, plant, version: Number(version), expected: Number(expected), comment: $("comment").value };
    const request = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(fields) };
    try {
      await ask(`action/${action}`, request);
      $("confirm").close();
    } catch (error) {
      $("outcome").hidden = false;
      $("outcome").textContent = error.status ? error.message : "The server did not answer. It may have been done.";
    }
    hurry();
  };
  $("confirm").showModal();
}

document.addEventListener("click", (event) => {
  const control = event.target.closest("button, [data-instant]");
  if (!control) return;
  if (control.dataset.instant) {
    event.preventDefault();
    attempt("instant", () => showInstant(control.dataset.instant));
  } else if ("span" in control.dataset) choose({ span: control.dataset.span });
  else if (control.dataset.action) confirmAction(control.dataset);
  else if (control.id === "export") attempt("export", download);
  else if (control.id === "cancel") $("confirm").close();
  else if (control.id === "now") choose({ until: ($("until").value = "") });
  else if (control.id === "sign-out") {
    sessionStorage.removeItem("token");
    location.reload();
  }
});

document.addEventListener("change", ({ target }) => {
  if (target.id === "until") choose({ until: target.value && new Date(target.value) / 1000 });
  else if (target.closest("#sensor-choice")) choose({ sensor: target.value });
});

$("sign-in").onsubmit = (event) => {
  event.preventDefault();
  const token = $("token").value.trim();
  if (!/^[!-~]+$/.test(token)) return askForToken("A token consists of ASCII characters, without spaces.");
  sessionStorage.setItem("token", token);
  location.reload();
};

$("sign-out").hidden = !sessionStorage.getItem("token");
if (engineer && Number(query.get("until"))) $("until").value = localTime(query.get("until")).slice(0, 16);
remember({});
// Estimates start a process, which must not slow the first trends.
const first = Object.keys(PANELS).filter((panel) => panel !== "estimates");
Promise.all(first.map(refresh))
  .then(() => plotly)
  .finally(() => engineer && $("sign-in").hidden && refresh("estimates"));
