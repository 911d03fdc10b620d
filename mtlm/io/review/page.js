"use strict";
// The review page. `data` comes from page.py, and all times are seconds of the performance.

const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent);
const score = element("score");
const recording = element("recording");
const lastOnset = data.onsets.bar.length - 1;
const lastEnd = (notes) => notes.reduce((end, note) => Math.max(end, note[1]), 0);
const duration = Math.max(lastEnd(data.writtenNotes), lastEnd(data.playedNotes));

let position = 0; // where playing starts
let player = null; // {time(), stop()} while it plays
let chosen = 0; // the onset that the user chose last, to which a mark goes
let marks = data.marks;

// Sound

let context = null;

function tone(output, start, length, hz, level, decay) {
  const oscillator = new OscillatorNode(context, { type: "triangle", frequency: hz });
  const envelope = new GainNode(context, { gain: 0 });
  envelope.gain.setTargetAtTime(level, start, 0.002);
  envelope.gain.setTargetAtTime(0, start + 0.01, decay);
  envelope.gain.setTargetAtTime(0, start + length, 0.02);
  oscillator.connect(envelope).connect(output);
  oscillator.start(start);
  oscillator.stop(start + length + 0.2);
}

// Tones are scheduled two seconds ahead, since a hidden tab runs its timers only once a second.
function synthesiser(notes, clicks, from) {
  context ??= new AudioContext();
  context.resume();
  const output = new DynamicsCompressorNode(context);
  output.connect(context.destination);
  const origin = context.currentTime + 0.08 - from;
  let scheduled = from - 0.04; // The notes of a chord are not quite together.

  function schedule() {
    const until = context.currentTime - origin + 2;
    const isDue = (time) => time >= scheduled && time < until;
    for (const [on, off, pitch, velocity] of notes.filter((note) => isDue(note[0]))) {
      const hz = 440 * 2 ** (((pitch < 0 ? 45 : pitch) - 69) / 12);
      tone(output, origin + on, Math.max(off - on, 0.05), hz, 0.3 * (velocity / 127) ** 1.5, pitch < 0 ? 0.03 : 0.8);
    }
    for (const time of clicks.filter(isDue)) tone(output, origin + time, 0.03, 2500, 0.4, 0.006);
    scheduled = until;
  }

  schedule();
  const timer = setInterval(schedule, 250);
  return {
    time: () => Math.max(from, context.currentTime - origin),
    stop() {
      clearInterval(timer);
      output.disconnect();
    },
  };
}

function recordingPlayer(from) {
  recording.currentTime = Math.max(0, from - 0.04); // so that the note's attack is heard
  recording.play().catch((error) => error.name === "AbortError" || pause());
  return { time: () => Math.max(from, recording.currentTime), stop: () => recording.pause() };
}

const onsetTimes = () => data.onsets[element("sound").value];

function play() {
  player?.stop();
  if (position >= duration) position = 0;
  if (element("sound").value === "written") player = synthesiser(data.writtenNotes, data.clicks, position);
  else player = recording ? recordingPlayer(position) : synthesiser(data.playedNotes, [], position);
  element("play").textContent = "Pause";
  element("place").ariaLive = "off";
}

function pause() {
  position = player?.time() ?? position;
  player?.stop();
  player = null;
  element("play").textContent = "Play";
  element("place").ariaLive = "polite";
}

function follow() {
  if (player) {
    position = player.time();
    if (position >= duration || (recording?.ended && element("sound").value === "played")) {
      pause();
      position = duration;
    }
    showPosition(onsetAt(position));
  }
  requestAnimationFrame(follow);
}

// The cursor

const onsetAt = (time) => Math.max(0, onsetTimes().findLastIndex((onset) => onset <= time + 0.001));
const notesOf = (onset) => score.querySelectorAll(`[data-onset="${onset}"]`);
const barNumber = (onset) => data.onsets.bar[onset] + data.firstBarNumber;
const clock = (time) => `${Math.floor(time / 60)}:${(Math.floor((time % 60) * 10) / 10).toFixed(1).padStart(4, "0")}`;

// An upright line through a bar's staves, `shift` from an onset's first note.
function lineAt(onset, name, shift, width) {
  const note = notesOf(onset)[0];
  if (!note) return null;
  const line = note.closest("[data-bar]").querySelector(".bar").cloneNode();
  line.setAttribute("class", name);
  line.setAttribute("x", note.getBBox().x + shift);
  line.setAttribute("width", width);
  return note.closest("[data-bar]").appendChild(line);
}

let shown = null;

function showPosition(onset, scroll = true) {
  element("seek").value = position;
  element("place").textContent = lastOnset < 0 ? "" : `Bar ${barNumber(onset)}, ${clock(position)}`;
  if (onset === shown) return;
  shown = onset;
  score.querySelector(".playhead")?.remove();
  const line = lineAt(onset, "playhead", -40, 310);
  if (scroll) line?.scrollIntoView({ block: "nearest" });
}

function showChosen() {
  for (const note of score.querySelectorAll(".chosen")) note.classList.remove("chosen");
  for (const note of notesOf(chosen)) note.classList.add("chosen");
  element("mark").ariaPressed = marks.some((time) => onsetOfMark(time) === chosen);
}

function choose(onset, time) {
  if (lastOnset < 0) return;
  chosen = Math.min(Math.max(onset, 0), lastOnset);
  position = Math.max(0, time ?? onsetTimes()[chosen]);
  if (player) play();
  showPosition(chosen);
  showChosen();
}

function nextBar(step) {
  const bars = data.onsets.bar;
  const bar = step > 0 ? bars.find((bar) => bar > bars[shown]) : bars[Math.max(0, shown - 1)];
  if (bar !== undefined) choose(bars.indexOf(bar));
}

function nextDoubtful() {
  const firsts = data.doubtfulBars.map((bar) => data.onsets.bar.indexOf(bar)).filter((onset) => onset >= 0);
  if (firsts.length) choose(firsts.find((onset) => onset > shown) ?? firsts[0]);
}

// Marks

function onsetOfMark(time) {
  const distances = data.onsets.played.map((onset) => Math.abs(onset - time));
  return distances.indexOf(distances.reduce((least, distance) => Math.min(least, distance), Infinity));
}

function toggleMark(onset) {
  if (!data.takesMarks || lastOnset < 0) return;
  const others = marks.filter((time) => onsetOfMark(time) !== onset);
  marks = others.length < marks.length ? others : [...marks, Math.max(0, data.onsets.played[onset])];
  marks.sort((a, b) => a - b);
  showMarks();
}

function showMarks() {
  for (const line of score.querySelectorAll(".marked")) line.remove();
  element("marks").replaceChildren();
  for (const time of marks) {
    const onset = onsetOfMark(time);
    lineAt(onset, "marked", -130, 60);
    const button = document.createElement("button");
    button.textContent = `${clock(time)}, bar ${barNumber(onset)} ×`;
    button.ariaLabel = `Remove the mark at ${clock(time)}`;
    button.onclick = () => {
      toggleMark(onset);
      score.focus({ preventScroll: true });
    };
    element("marks").appendChild(document.createElement("li")).append(button);
  }

  const lines = [...marks.map((time) => `bar-at ${time}`), ...data.otherCorrections];
  const flags = lines.map((line) => `--${line}`).join(" ");
  element("command").textContent = data.command ? `${data.command} ${flags}`.trim() : `bars_at=[${marks.join(", ")}]`;
  element("save").href = `data:text/plain,${encodeURIComponent([data.formatLine, ...lines, ""].join("\n"))}`;
  element("copy").textContent = "Copy";
  element("corrections").hidden = !lines.length && !data.marks.length;
  showChosen();
}

function copyCommand() {
  getSelection().selectAllChildren(element("command")); // for copying by hand, where the clipboard is closed to us
  navigator.clipboard?.writeText(element("command").textContent).then(
    () => (element("copy").textContent = "Copied"),
    () => {},
  );
}

// The page

const isNarrow = matchMedia("screen and (max-width: 640px)");

function layOut(narrow) {
  score.replaceChildren(element(narrow ? "narrow" : "wide").content.cloneNode(true));
  shown = null;
  showPosition(onsetAt(position), false);
  showMarks();
}

// A note is small, so a click anywhere in a bar goes to the note that is nearest.
score.onclick = (event) => {
  const notes = [...(event.target.closest("[data-bar]")?.querySelectorAll("[data-onset]") ?? [])];
  const distance = (note) => {
    const box = note.getBoundingClientRect();
    return Math.abs(box.x + box.width / 2 - event.clientX);
  };
  const note = event.target.closest("[data-onset]") ?? notes.sort((a, b) => distance(a) - distance(b))[0];
  if (!note) return;
  choose(Number(note.dataset.onset));
  if (!player) play();
};

const togglePlay = () => (player ? pause() : play());
const KEYS = {
  " ": togglePlay,
  ArrowLeft: () => choose(shown - 1),
  ArrowRight: () => choose(shown + 1),
  ArrowUp: () => nextBar(-1),
  ArrowDown: () => nextBar(1),
  d: nextDoubtful,
  b: () => toggleMark(chosen),
};

document.onkeydown = (event) => {
  const action = KEYS[event.key] ?? KEYS[event.key.toLowerCase()];
  const ownsKey = event.target.matches("input, select") || (event.key === " " && event.target.matches("button, a"));
  if (!action || ownsKey || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  action();
};

element("play").onclick = togglePlay;
element("sound").onchange = () => player && play();
element("seek").max = duration;
element("seek").oninput = (event) => choose(onsetAt(event.target.valueAsNumber), event.target.valueAsNumber);
element("doubt").onclick = nextDoubtful;
element("doubt").hidden = !data.doubtfulBars.length;
element("mark").onclick = () => toggleMark(chosen);
element("mark").hidden = !data.takesMarks;
element("copy").onclick = copyCommand;
element("save").download = data.fileName;
isNarrow.onchange = () => matchMedia("print").matches || layOut(isNarrow.matches);
onbeforeprint = () => layOut(false);
onafterprint = () => layOut(isNarrow.matches);

layOut(isNarrow.matches);
follow();
