#!/usr/bin/env bash
# Packages the last commit, for the parts that check its crates.
# shellcheck source=scripts/release/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

clone=$work/clone
unpacked=$work/unpacked

# Clones the repository to $clone, and leaves each crate's files in $unpacked/NAME.
package() {
  local version crate
  git -c advice.detachedHead=false clone --quiet "$root" "$clone"
  (cd "$clone" && cargo package --workspace --locked --no-verify --quiet --target-dir "$work")
  version=$(sed -n 's/^version = "\(.*\)"/\1/p' "$clone/Cargo.toml" | head -n 1)
  for crate in cubbyhole "${libraries[@]}"; do
    mkdir -p "$unpacked/$crate"
    # With today's times, or cargo would take an earlier run's build for this one's.
    tar -xzf "$work/package/$crate-$version.crate" -C "$unpacked/$crate" --strip-components 1 --touch
  done
}
