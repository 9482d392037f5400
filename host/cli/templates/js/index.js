import { extension, Namespace } from "./sdk/cubbyhole.js";

/** @typedef {{ title: string, text: string }} Note */

// cubbyhole.toml declares these.
/** @type {Namespace<number>} */
const counts = new Namespace("counts");
/** @type {Namespace<Note>} */
const notes = new Namespace("notes");

export const handler = extension({
  /** Counts its calls. */
  increment() {
    const count = (counts.get("calls") ?? 0) + 1;
    counts.put("calls", count);
    return { count };
  },

  /**
   * Stores a note under its title.
   * @param {Note} note
   */
  save(note) {
    notes.put(note.title, note);
    return note;
  },

  /**
   * Reads the note with this title.
   * @param {string} title
   */
  load(title) {
    return notes.get(title);
  },
});
