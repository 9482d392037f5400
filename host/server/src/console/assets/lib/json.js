// JSON as text. Parsing and printing it would round big numbers and reorder members.

const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|[{}[\],:]|[^\s"{}[\],:]+/g;
/** Past this, indenting would make a deeply nested value enormous. */
const DEEPEST_INDENT = 16;

/** @param {string} text */
export function isJson(text) {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

/** Gives the text back if it is JSON. @param {string} label @param {string} text */
export function checkJson(label, text) {
  try {
    JSON.parse(text);
    return text;
  } catch (cause) {
    throw new Error(`${label} is not valid JSON: ${/** @type {Error} */ (cause).message}`, { cause });
  }
}

/** @param {string} json */
export function compact(json) {
  return (json.match(TOKEN) ?? []).join("");
}

/** @param {string} json */
export function indent(json) {
  let depth = 0;
  let previous = "";
  let text = "";
  for (const token of json.match(TOKEN) ?? []) {
    const opened = previous === "{" || previous === "[";
    const closes = token === "}" || token === "]";
    depth += Number(opened) - Number(closes);
    if (previous === "," || opened !== closes) {
      text += `\n${"  ".repeat(Math.min(depth, DEEPEST_INDENT))}`;
    }
    text += token === ":" ? ": " : token;
    previous = token;
  }
  return text;
}

/** An object of members that are JSON text already. @param {Record<string, string | null>} members */
export function objectOf(members) {
  const given = Object.entries(members).filter(([, json]) => json !== null);
  return `{${given.map(([name, json]) => `${JSON.stringify(name)}:${json}`).join(",")}}`;
}
