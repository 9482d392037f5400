#!/usr/bin/env bash
# What every part of scripts/check-release starts with.
set -euo pipefail
shopt -s inherit_errexit
cd "$(dirname "${BASH_SOURCE[0]}")/../.."

root=$PWD
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$root/target}
# shellcheck disable=SC2034 # The parts read it.
libraries=(cubbyhole-{rules,store,runtime,server,sdk,sdk-macros})

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

fail() {
  echo "check-release: $*" >&2
  exit 1
}
