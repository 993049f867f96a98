// Shows what the replica reports. Everything reaches the page as text nodes, never as markup.

/**
 * @typedef {{name: string, key: string, weight: number}} Validator
 * @typedef {Validator & {connected: boolean, height: number, clock_offset_ms: number}} Peer
 * @typedef {{name: string, key: string, detail: string}} Slow
 * @typedef {{chain_id: string, protocol: string, key: string, role: string, epoch: number,
 *   round: number, height: number, committee: Validator[], peers: Peer[], problem: ?string,
 *   warnings: string[], slow: Slow[]}} Status
 * @typedef {{round: number, leader: ?string, stage: string, height: ?number,
 *   transactions: number, commit_ms: ?number}} Round
 * @typedef {{status: Status, rounds: Round[], delivered: number}} Live
 * @typedef {{index: number, id: string, bytes: number, text: string}} Transaction
 * @typedef {{height: number, epoch: number, round: number, time: number, digest: string,
 *   parent: string, count: number, transactions: Transaction[]}} Block
 */

const POLL_MS = 500;
const SAMPLES = 120;
/** @type {{at: number, delivered: number, rate: number, latency: number}[]} */
const samples = [];

/** @param {string} id @returns {HTMLElement} */
function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/** @param {string} tag @param {(Node | string)[]} children @param {string} [style] */
function element(tag, children, style = "") {
  const made = document.createElement(tag);
  made.className = style;
  made.append(...children);
  return made;
}

/** @param {(Node | string | number)[]} cells */
function row(cells) {
  return element(
    "tr",
    cells.map((cell) => element("td", [typeof cell === "number" ? `${cell}` : cell])),
  );
}

/** @param {string | number} target */
function link(target) {
  return Object.assign(element("a", [`${target}`]), { href: `#${target}` });
}

/** @param {string} text @param {string} style */
function showHealth(text, style) {
  Object.assign(byId("health"), { textContent: text, className: style });
}

/** @param {Peer} peer @param {Slow[]} slow */
function linkState(peer, slow) {
  if (!peer.connected) return element("span", ["down"], "bad");
  if (slow.some(({ key }) => key === peer.key)) return element("span", ["slow"], "bad");
  return element("span", ["up"], "good");
}

/** @param {Status} status */
function showStatus(status) {
  const me = status.committee.find((validator) => validator.key === status.key);
  const name = me?.name ?? status.key.slice(0, 8);
  byId("who").textContent = `${status.chain_id} · ${name} (${status.role})`;
  byId("height").textContent = status.height.toLocaleString("en");
  byId("position").textContent = `${status.protocol}, epoch ${status.epoch}, round ${status.round}`;
  if (status.problem) showHealth(`Not ready: ${status.problem}`, "bad");
  else showHealth(["Ready", ...status.warnings].join("\n"), status.warnings.length ? "" : "good");
  byId("members").replaceChildren(
    row([name, me?.weight ?? 0, "this replica", status.height, ""]),
    ...status.peers.map((peer) =>
      row([
        peer.name,
        peer.weight,
        linkState(peer, status.slow),
        peer.height,
        peer.connected ? `${peer.clock_offset_ms} ms` : "",
      ])
    ),
  );
  byId("slow").replaceChildren(
    ...status.slow.map(({ name, detail }) => element("p", [`${name} is slow: ${detail}.`])),
  );
}

/** @param {Round[]} rounds */
function showRounds(rounds) {
  const rows = rounds.slice(0, 16).map(({ round, leader, stage, height, transactions }) => {
    const block = height === null ? ["", ""] : [link(height), transactions];
    return row([round, leader ?? "", element("span", [stage.replace("-", " ")], stage), ...block]);
  });
  byId("rounds").replaceChildren(...rows);
}

/** @param {string} id @param {number[]} values */
function plot(id, values) {
  const top = Math.max(...values, 1);
  const points = values.map((value, at) =>
    `${at + SAMPLES - values.length},${29 - (28 * value) / top}`
  );
  byId(id).setAttribute("points", points.join(" "));
}

/** @param {Live} live */
function showFigures({ rounds, delivered }) {
  const [at, earlier] = [performance.now(), samples.at(-4) ?? samples.at(0)];
  const rate = earlier
    ? (1000 * Math.max(delivered - earlier.delivered, 0)) / (at - earlier.at)
    : 0;
  const times = rounds.flatMap((round) => round.commit_ms ?? []).sort((a, b) => a - b);
  const latency = times[times.length >> 1] ?? 0;
  samples.push({ at, delivered, rate, latency });
  samples.splice(0, samples.length - SAMPLES);
  byId("rate").textContent = Math.round(rate).toLocaleString("en");
  byId("latency").textContent = times.length ? `${latency.toFixed(1)} ms` : "–";
  plot("rate-line", samples.map((sample) => sample.rate));
  plot("latency-line", samples.map((sample) => sample.latency));
}

/** @param {string} path @returns {Promise<unknown>} */
async function ask(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(3000) });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

async function poll() {
  try {
    const live = /** @type {Live} */ (await ask("api/live"));
    showStatus(live.status);
    showRounds(live.rounds);
    showFigures(live);
  } catch {
    showHealth("This replica does not answer. What is shown below is from before.", "bad");
  }
  setTimeout(poll, POLL_MS);
}

/** @param {Block} block */
function describe(block) {
  const { height, epoch, round, count, transactions } = block;
  const time = new Date(block.time / 1000).toISOString();
  const rows = transactions.map(({ index, id, bytes, text }) =>
    row([index, element("code", [link(id)]), `${bytes}\u00a0B`, element("code", [text])])
  );
  return [
    element("h2", [`Block ${height}`]),
    element("p", [
      `Epoch ${epoch}, round ${round}, ${time}. Transactions shown: ${rows.length} of ${count}.`,
    ]),
    element("p", ["Digest ", element("code", [block.digest])]),
    element("p", ["Parent ", element("code", [link(block.parent)])]),
    element("table", rows),
  ];
}

async function lookUp() {
  const [what, found] = [location.hash.slice(1), byId("found")];
  found.hidden = !what;
  if (!what) return;
  try {
    found.replaceChildren(...describe(/** @type {Block} */ (await ask(`api/find/${what}`))));
  } catch (error) {
    found.replaceChildren(error instanceof Error ? error.message : "The look-up failed.");
  }
}

byId("search").addEventListener("submit", (event) => {
  event.preventDefault();
  location.hash = encodeURIComponent(/** @type {HTMLInputElement} */ (byId("query")).value.trim());
  void lookUp();
});
addEventListener("hashchange", lookUp);
void lookUp();
void poll();
