#!/usr/bin/env bash
# Builds the releases in tests/releases.txt, for the parts that compare with them.
# shellcheck source=scripts/release/common.sh
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"

# Compiled dependencies stay here even when a command's results are sent elsewhere.
export CARGO_BUILD_BUILD_DIR=${CARGO_BUILD_BUILD_DIR:-$CARGO_TARGET_DIR}

# Calls a command with each release's version and a folder of its sources as two more arguments.
for_each_release() {
  local releases release version commit folder
  mapfile -t releases < <(grep -v '^#\|^$' tests/releases.txt)
  [ ${#releases[@]} -gt 0 ] || fail "tests/releases.txt names no release"
  for release in "${releases[@]}"; do
    read -r version commit <<<"$release"
    require_commit "$version" "$commit"
    folder=$CARGO_TARGET_DIR/releases/$commit
    [ -d "$folder" ] || extract "$commit" "$folder"
    "$@" "$version" "$folder"
  done
}

require_commit() {
  local version=$1 commit=$2 advice="Fetch it, or correct tests/releases.txt."
  git cat-file -e "$commit^{commit}" 2>/dev/null && return
  if [ "$(git rev-parse --is-shallow-repository)" = true ]; then
    advice="The clone is shallow: run \`git fetch --unshallow\`."
  fi
  fail "release $version is commit $commit, which this clone does not have. $advice"
}

# The folder appears only when it is whole.
extract() {
  local commit=$1 folder=$2
  mkdir -p "$folder.partial"
  git archive "$commit" | tar -x -C "$folder.partial"
  printf '#!/bin/sh\nexec "$@"\n' >"$folder.partial/rustc-wrapper"
  chmod +x "$folder.partial/rustc-wrapper"
  mv "$folder.partial" "$folder"
}

# Runs cargo on a release's sources. Its results go to FOLDER/target, but it shares the compiled
# dependencies of the present code. Cargo would then take a release's crates for the present ones,
# which have the same names and paths. It keeps them apart if a wrapper, any wrapper, runs rustc.
released_cargo() (
  cd "$1"
  shift
  CARGO_TARGET_DIR=$PWD/target RUSTC_WORKSPACE_WRAPPER=$PWD/rustc-wrapper cargo "$@"
)

# Runs the ignored tests in one module of tests/e2e/tests/cli/released_binary on one release.
test_released_binary() {
  local module=$1 version=$2 folder=$3
  echo "Testing with the binary of $version" >&2
  released_cargo "$folder" build --locked --workspace --bin cubbyhole
  cargo build --locked --workspace --bin cubbyhole
  CUBBYHOLE_TEST_RELEASE=$folder cargo test --locked --workspace --test cli -- \
    --ignored --show-output "released_binary::$module::" | tee "$work/report"
  grep --quiet '^test result: ok. [1-9]' "$work/report" || fail "no test of $module ran"
}
