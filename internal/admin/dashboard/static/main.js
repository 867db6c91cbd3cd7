// Asks for one pool's status every second, and answers the forms.

import { get, hasToken, Refusal, setToken } from "./api.js";
import { $, list, say, text } from "./dom.js";
import { encodeKey } from "./format.js";
import { drawChart, History } from "./traffic.js";
import { describeLocation, drawPool } from "./view.js";

const interval = 1000;
const slowAfter = 3000;

let shown; // the pool on the page
let traffic = new History();
let polls = 0; // so that only the latest is heeded
let lookups = 0; // likewise
let timer;

// Each status costs every node a command, so a hidden tab asks for none.
async function poll() {
  const mine = ++polls;
  clearTimeout(timer);
  if (document.hidden) return traffic.interrupt();
  timer = setTimeout(() => showLink("Waiting for the proxy, or for a node"), slowAfter);

  const wanted = new URLSearchParams(location.hash.slice(1)).get("pool") ?? shown ?? "";
  const outcome = await get(`v1/status?pool=${encodeURIComponent(wanted)}`).catch((error) => error);
  if (mine !== polls) return;
  clearTimeout(timer);
  if (outcome.status === 401) return askForToken();
  timer = setTimeout(poll, interval);
  if (outcome.status === 404 && wanted) forgetPool();
  else if (outcome instanceof Error) showTrouble(outcome);
  else show(outcome);
}

function show({ pools: [pool], names }) {
  if (pool.pool !== shown) {
    [shown, traffic] = [pool.pool, new History()];
    document.title = `${shown} · ideaproxy`;
    lookups++;
    text($("#location"), "");
  }
  list($("#pools"), "#pool-link", names, (link, name) => {
    text(link, name);
    link.href = `#${new URLSearchParams({ pool: name })}`;
    link.setAttribute("aria-current", name === shown);
  });
  drawPool(pool, traffic.add(pool.traffic));
  drawChart(traffic.points);
  showLink("Live");
  say($("#trouble"));
  $("#login").hidden = true;
  $("#pool").hidden = false;
}

function showLink(state) {
  text($("#link"), state);
  $("#link").classList.toggle("live", state === "Live");
  $("#pool").classList.toggle("stale", state !== "Live");
}

const explain = (error) => (error instanceof Refusal ? `The proxy says: ${error.message}.` : "The proxy does not answer.");

function showTrouble(error) {
  traffic.interrupt();
  showLink("Trying again");
  say($("#trouble"), explain(error) + ($("#pool").hidden ? "" : " These are the last figures that it gave."));
}

// forgetPool falls back on the first pool, when a reload has removed this one.
function forgetPool() {
  shown = undefined;
  history.replaceState(null, "", location.pathname);
}

function askForToken() {
  traffic.interrupt();
  showLink("Locked");
  say($("#trouble"));
  $("#pool").hidden = true;
  $("#login").hidden = false;
  $("#refused").hidden = !hasToken();
  $("#token").focus();
}

async function locate() {
  const mine = ++lookups;
  let answer;
  text($("#location"), "Looking…");
  try {
    const path = `v1/locate?pool=${encodeURIComponent(shown)}&key=${encodeKey($("#key").value)}`;
    answer = await get(path).then(describeLocation, explain);
  } catch (badKey) {
    answer = badKey.message;
  }
  if (mine === lookups) text($("#location"), answer);
}

$("#login").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken($("#token").value.trim());
  $("#token").value = "";
  poll();
});

$("#locate").addEventListener("submit", (event) => {
  event.preventDefault();
  locate();
});

$("#pool").addEventListener("click", ({ target }) => {
  if (!target.matches(".keys button")) return;
  $("#key").value = target.textContent;
  $("#locate").scrollIntoView({ block: "nearest" });
  locate();
});

addEventListener("hashchange", poll);
document.addEventListener("visibilitychange", poll);
poll();
