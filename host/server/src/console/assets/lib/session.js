// The token lasts as long as the tab. It is never a cookie, which every port of the host would get.

const KEY = "cubbyhole.token";

export const session = {
  token: sessionStorage.getItem(KEY),

  /** @type {(reason?: string) => void} */
  onChange() {},

  /** @param {string} token */
  begin(token) {
    this.token = token;
    sessionStorage.setItem(KEY, token);
    this.onChange();
  },

  /** @param {string} [reason] */
  end(reason) {
    this.token = null;
    sessionStorage.removeItem(KEY);
    this.onChange(reason);
  },
};
