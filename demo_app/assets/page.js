"use strict";

const $ = (id) => document.getElementById(id);
const duration = (seconds) =>
  seconds < 1 ? `${Math.max(1, Math.round(seconds * 1000))} ms` : `${seconds.toFixed(1)} s`;

function say(id, text, tone = "") {
  $(id).textContent = text;
  $(id).className = tone;
}

// Resolves to the answer's JSON, or to null once it has said what went wrong in `where`.
async function ask(where, method, path, fields) {
  try {
    const response = await fetch(path, { method, body: fields && JSON.stringify(fields) });
    if (response.ok) return response.status === 204 ? {} : await response.json();
    const reason = response.status === 400 ? await response.text() : null;
    say(where, reason ?? `The server answered ${response.status}. Its log says why.`, "bad");
  } catch {
    say(where, "The server cannot be reached.", "bad");
  }
  return null;
}

// The board

const cards = new Map();

function newCard(note) {
  const card = $("note").content.firstElementChild.cloneNode(true);
  card.dataset.topic = card.querySelector("b").textContent = note.topic;
  card.querySelector("p").textContent = note.text;
  card.querySelector("button").onclick = () => ask("problem", "DELETE", `notes/${note.id}`);
  $("notes").prepend(card);
  return card;
}

function showBoard({ notes, queries, worker, generation }) {
  const ids = new Set(notes.map((note) => note.id));
  for (const [id, card] of cards) {
    if (!ids.has(id) && cards.delete(id)) card.remove();
  }
  for (const note of notes.toReversed()) {
    if (!cards.has(note.id)) cards.set(note.id, newCard(note));
    cards.get(note.id).querySelector("span").textContent = `· ${note.alike} on the board`;
  }
  $("asked").textContent = queries.asked;
  $("sent").textContent = queries.sent;
  $("saved").textContent = queries.asked - queries.sent;
  say("live", `Live from worker ${worker}, generation ${generation}`, "on");
}

function follow() {
  const socket = new WebSocket(new URL("live", location).href.replace("http", "ws"));
  socket.onmessage = (message) => showBoard(JSON.parse(message.data));
  socket.onclose = ({ code }) => {
    const isReload = code === 1012;
    say("live", isReload ? "Reloading…" : "Reconnecting…");
    setTimeout(follow, isReload ? 0 : 1000);
  };
}
follow();

// A reload refreshes the page, which must not lose a half-written note.
const { text, topic } = $("compose").elements;
text.value = sessionStorage.getItem("draft") ?? "";
text.oninput = () => sessionStorage.setItem("draft", text.value);

$("compose").onsubmit = async (event) => {
  event.preventDefault();
  const note = { text: text.value, topic: topic.value };
  say("problem", "");
  text.value = "";
  if (!(await ask("problem", "POST", "notes", note))) text.value ||= note.text;
  text.oninput();
};

// Ractors

$("count").onclick = async () => {
  $("count").disabled = true;
  $("shares").className = "busy";
  say("primes", "Counting…");
  const result = await ask("primes", "POST", "primes");
  $("count").disabled = false;
  $("shares").className = "";
  if (!result) return;
  const seconds = result.ended - result.began;
  let primes = 0;
  let work = 0;
  result.shares.forEach((share, index) => {
    const [name, bar, time] = $("shares").children[index].children;
    name.textContent = `pid ${share.pid}`;
    bar.style.setProperty("--from", `${(100 * (share.began - result.began)) / seconds}%`);
    bar.style.setProperty("--span", `${(100 * (share.ended - share.began)) / seconds}%`);
    time.textContent = duration(share.work);
    primes += share.primes;
    work += share.work;
  });
  const times = `${duration(work)} of work in ${duration(seconds)}`;
  say("primes", `${primes.toLocaleString("en")} primes: ${times}.`, "good");
};

// The load interlock

async function join(path) {
  $("deadlock").disabled = $("permit").disabled = true;
  const result = await ask("locks", "POST", path);
  $("deadlock").disabled = $("permit").disabled = false;
  return result;
}

function showOutcome(result) {
  if (!result) return;
  const time = duration(result.seconds);
  if (result.loaded) say("locks", `The thread loaded and was joined in ${time}.`, "good");
  else say("locks", `Deadlocked until the thread gave up, after ${time}.`, "bad");
}

$("deadlock").onclick = async () => {
  let left = Number($("deadlock").dataset.seconds);
  const tick = () => say("locks", `Stuck for ${Math.max(left--, 0)} s more. Open /debug/locks now.`, "bad");
  const countdown = setInterval(tick, 1000);
  tick();
  const result = await join("deadlock");
  clearInterval(countdown);
  showOutcome(result);
};

$("permit").onclick = async () => showOutcome(await join("permit"));
