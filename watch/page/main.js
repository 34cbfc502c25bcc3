// Follow the server's stream of states, through any outage, and draw the latest.

const SILENT_MS = 6000, RETRY_MS = 1000;

let state = null;
let connected = false;
let chosen = "";
let interrupt = () => {};

// A token in the address's fragment never reaches a server or its log. No cookie holds it, since other
// ports on this host would get that too.
function takeToken() {
  if (!location.hash.startsWith("#token=")) return;
  sessionStorage.setItem("token", location.hash.slice("#token=".length));
  history.replaceState(null, "", location.pathname);
  interrupt();
}

function authorisation() {
  const token = sessionStorage.getItem("token");
  return token ? { Authorization: `Bearer ${token.replace(/[^!-~]/g, "")}` } : {};
}

async function ask(condition) {
  const headers = { "Content-Type": "application/json", ...authorisation() };
  const problem = await fetch("link", { method: "POST", headers, body: JSON.stringify(condition) }).then(
    (response) => (response.ok ? "" : response.text()),
    () => "The server did not answer.",
  );
  put("control-error", problem);
  byId("control-error").hidden = !problem;
}

// The word in the corner, and the reason if the stream is not live.
function pulse(mobile) {
  if (!connected) return ["Reconnecting", "The server has gone. This is the last that it sent."];
  if (state.held) {
    return ["Measuring", "So that it costs the mobile no energy, this page waits until the run ends. Do not reload it. " +
      "For a live view, run “ecomobifog watch” on another host."];
  }
  const since = mobile.heard_ago_s === null ? "" : ` It was last heard ${duration(mobile.heard_ago_s)} ago.`;
  return {
    up: ["Live"],
    ended: ["Run ended"],
    quiet: ["Quiet", `${mobile.name} sends its status only over a radio that a frame has woken.${since}`],
    silent: ["Waiting", mobile.heard_ago_s !== null && `${mobile.name} is silent.${since}`],
    unreadable: ["Unreadable", `The status of ${mobile.name} cannot be read. It may be of a later release.`],
  }[mobile.state];
}

function draw() {
  if (!state) return;
  const mobile = state.nodes.find((node) => node.name === state.mobile) ?? { state: "silent", heard_ago_s: null };
  const [word, reason] = pulse(mobile), live = connected && !state.held && mobile.state === "up";
  const main = document.querySelector("main"), stream = state.stream;
  main.hidden = false;
  main.classList.toggle("stale", !live);
  main.classList.toggle("gone", !connected);
  document.title = `${state.testbed} · EcoMobiFog`;
  put("testbed", state.testbed);
  put("about", [stream && `app ${stream.app}`, stream?.strategy && `strategy ${stream.strategy}`,
    state.lab && "in the lab"].filter(Boolean).join(" · "));
  putIfChanged("pulse", word, () => word);
  byId("pulse").classList.toggle("live", live);
  const notices = [reason, ...(connected ? state.problems : [])].filter(Boolean);
  put("notices", notices.map((text) => html("p", { class: "notice" }, text)));
  byId("mobiles").hidden = state.mobiles.length < 2;
  putIfChanged("mobiles", [state.mobiles, state.mobile], () =>
    state.mobiles.map((name) => html("option", { value: name, selected: name === state.mobile && "" }, name)));
  drawControls(state, live, ask);
  for (const part of [drawTrial, drawTiles, drawGraph, drawPreview, drawFrames, drawPower, drawEvents,
    drawNodes, drawLinks]) part(state);
}

// Returns when the stream ends, and says whether it was for want of the token.
async function follow() {
  const stopper = new AbortController();
  interrupt = () => stopper.abort();
  let watchdog = setTimeout(interrupt, SILENT_MS);
  try {
    const address = `stream?mobile=${encodeURIComponent(chosen)}`;
    const response = await fetch(address, { headers: authorisation(), signal: stopper.signal });
    if (!response.ok) return response.status === 401;
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    for (let rest = "", read; !(read = await reader.read()).done;) {
      const lines = (rest + read.value).split("\n");
      rest = lines.pop();
      if (!lines.length) continue;
      [state, connected] = [JSON.parse(lines.at(-1)), true];
      clearTimeout(watchdog);
      if (!state.held) watchdog = setTimeout(interrupt, SILENT_MS);
      draw();
    }
  } catch (error) {
    console.debug(error);
  } finally {
    clearTimeout(watchdog);
    stopper.abort();
  }
  return false;
}

async function askForToken() {
  byId("refused").hidden = !sessionStorage.getItem("token");
  byId("login").hidden = false;
  putIfChanged("pulse", "Locked", () => "Locked");
  await new Promise((resolve) => (interrupt = resolve));
  byId("login").hidden = true;
}

byId("login").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", byId("token").value.trim());
  interrupt();
};
byId("mobiles").onchange = (event) => {
  chosen = event.target.value;
  interrupt();
};
addEventListener("resize", draw);
addEventListener("hashchange", takeToken);
takeToken();

for (;;) {
  const followed = chosen, locked = await follow();
  if (chosen !== followed) continue;
  connected = false;
  draw();
  await (locked ? askForToken() : new Promise((resolve) => setTimeout(resolve, RETRY_MS)));
}
