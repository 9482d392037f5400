// Light, dark, or as the system has it.

const KEY = "cubbyhole.theme";

export function currentTheme() {
  return localStorage.getItem(KEY) ?? "system";
}

/** @param {string} theme */
export function chooseTheme(theme) {
  localStorage.setItem(KEY, theme);
  applyTheme();
}

export function applyTheme() {
  document.documentElement.dataset.theme = currentTheme();
}
