// Draws one pool's status.

import { $, list, say, text } from "./dom.js";
import { amount, count, rate, size, unknown, whole } from "./format.js";

const denseFrom = 17; // nodes
const jobTitles = { drain: "Draining", regroup: "Regrouping" };

const sum = (items, of) => items.reduce((total, item) => total + of(item), 0);
const isActive = (node) => node.state === "active";
const wasRead = (node) => node.state !== "down" && node.state !== "ejected";

export function drawPool(pool, rates) {
  const nodes = pool.nodes ?? [];
  say($("#problem"), pool.problem ? `Pool ${pool.pool} is ${pool.ready ? "degraded" : "not ready"}: ${pool.problem}` : "");
  say($("#advice"), pool.advice?.join(" ").replaceAll("`", ""));
  drawFigures(pool, nodes, rates);
  drawKind(pool);
  $("#moving").hidden = !pool.moving && !pool.rebuild && !pool.groups?.planned;
  $("#moving-progress").hidden = !pool.moving && !pool.rebuild;
  if (pool.rebuild) drawRebuild(pool.rebuild);
  else if (pool.moving) drawMove(pool);
  else if (pool.groups?.planned) drawPlan(pool.groups);
  drawNodes(nodes, pool.balance, rates.nodes);
  drawProxies(pool);
  drawKeys($("#hottest"), pool.hottest, (key) => key.rate, rate);
  drawKeys($("#biggest"), pool.biggest, (key) => key.bytes, size);
}

function drawFigures({ gap, balance, distribution, traffic }, nodes, rates) {
  const active = nodes.filter(isActive).length;
  text($("#gap"), active ? amount(gap, balance) : unknown);
  text($("#keys"), nodes.some(wasRead) ? whole(sum(nodes, (n) => n.keys)) : unknown);
  text($("#memory"), nodes.every(wasRead) ? `in ${size(sum(nodes, (n) => n.bytes))}` : "on the nodes that answer");
  text($("#active"), `${active} of ${nodes.length}`);
  $("#active").classList.toggle("bad", !nodes.every(wasRead));
  text($("#distribution"), `distribution: ${distribution}`);
  text($("#rate"), rate(rates.requests));
  text($("#requests"), `${whole(traffic.requests)} so far`);
  text($("#error-rate"), rate(rates.errors));
  $("#error-rate").classList.toggle("bad", rates.errors > 0);
  text($("#errors"), `${whole(traffic.errors)} so far`);
  text($("#clients"), `through this proxy, with ${count(traffic.clients, "client", "clients")}`);
}

function drawKind({ kind, unit_bits, groups }) {
  const grouped = kind === "grouped";
  $("#placement").hidden = !kind || kind === "ring";
  $("#nodes").classList.toggle("grouped", grouped);
  text($("#kind"), kind ?? "");
  text($("#overrides"), grouped ? `${whole(groups.overrides)} of ${whole(groups.max_overrides)} overrides` : `unit_bits: ${unit_bits}`);
}

// Only moves are reported, so a regroup that is scanning looks like one that was stopped.
function drawPlan({ bits }) {
  text($("#moving-job"), `An unfinished regroup, to unit_bits ${bits}`);
  text($("#moving-count"), "It is moving no keys now. If it was stopped, run ideaproxy regroup again, or with --cancel.");
}

function drawRebuild({ scanned, keys, missing }) {
  text($("#moving-job"), "Rebuilding the directory");
  const notes = [keys && `${whole(scanned)} of ${count(keys, "key", "keys")} scanned`, missing.length && `waiting for ${missing.join(", ")}`];
  text($("#moving-count"), notes.filter(Boolean).join("; "));
  Object.assign($("#moving-progress"), { max: keys || 1, value: scanned });
}

function drawMove({ moving, balance }) {
  text($("#moving-job"), `${jobTitles[moving.job] ?? "Rebalancing"}: ${moving.from} → ${moving.to}`);
  const measure = moving.job === "regroup" ? "keys" : balance;
  const done = measure === "bytes" ? size(moving.done) : whole(moving.done);
  text($("#moving-count"), `${done} of ${amount(moving.total, measure)}, by ${moving.proxy}`);
  Object.assign($("#moving-progress"), { max: moving.total || 1, value: moving.done });
}

// A bar is a node's load for each unit of its weight, so that one line is the
// mean for all. As in the gap, the mean is that of the active nodes.
function drawNodes(nodes, measure, rates) {
  const active = nodes.filter(isActive);
  const mean = sum(active, (n) => n[measure]) / sum(active, (n) => n.weight) || 0;
  const full = Math.max(1.15 * mean, ...nodes.map((n) => n[measure] / n.weight)) || 1;
  const weighted = nodes.some((n) => n.weight !== 1);
  text($("#mean"), active.length ? `the mean is ${amount(mean, measure)} ${weighted ? "for a weight of 1" : "a node"}` : "");
  $("#nodes").style.setProperty("--mean", mean / full);
  $("#nodes").classList.toggle("dense", nodes.length >= denseFrom);

  list($("#nodes tbody"), "#node-row", nodes, (row, node) => {
    row.dataset.state = node.state;
    row.title = `${node.name} at ${node.addr}`;
    row.style.setProperty("--load", node[measure] / node.weight / full);
    text($(".name", row), node.name);
    text($(".tag", row), [weighted && `×${node.weight}`, !isActive(node) && node.state].filter(Boolean).join(" "));
    text($(".address", row), node.addr);
    $(".bar", row).hidden = Boolean(node.error);
    say($(".load p", row), node.error);
    text($(".over", row), isActive(node) ? signed(node[measure] - mean * node.weight, measure) : unknown);
    text($(".count", row), wasRead(node) ? whole(node.keys) : unknown);
    text($(".groups", row), whole(node.groups ?? 0));
    text($(".memory", row), wasRead(node) ? size(node.bytes) : unknown);
    text($(".rate", row), rate(rates.get(node.name)));
  });
}

function signed(n, measure) {
  const distance = Math.round(Math.abs(n));
  if (distance === 0) return "0";
  return (n > 0 ? "+" : "−") + (measure === "bytes" ? size(distance) : whole(distance));
}

function drawProxies(pool) {
  const ring = ["ketama", "modula", "random"].includes(pool.distribution);
  const entries = `${count(pool.entries, "directory entry", "directory entries")}, ${whole(pool.cache_keys)} cached here`;
  const held = pool.kind === "grouped" ? "each holds every group and override" : entries;
  text($("#directory"), ring ? "a ring has no directory, so its proxies do not know each other" : held);
  list($("#proxies"), "#proxy-row", pool.proxies, text);
}

function drawKeys(parent, keys, valueOf, format) {
  list(parent, "#key-row", keys, (row, key) => {
    const [name, node, value] = row.children;
    row.style.setProperty("--load", valueOf(key) / valueOf(keys[0]));
    name.title = key.key;
    text(name, key.key);
    text(node, key.node ?? "");
    text(value, format(valueOf(key)));
  });
}

export function describeLocation({ key, state, node, addr, home }) {
  switch (state) {
    case "absent":
      return `${key} is on no node.`;
    case "moving":
      return `${key} is being moved; its entry names ${node} (${addr}).`;
    case "conflict":
      return `${key} is not served: nodes hold different values. Run ideaproxy check.`;
    default:
      return `${key} is on ${node} (${addr}).` + (home ? ` An override places it. Its group is on ${home}.` : "");
  }
}
