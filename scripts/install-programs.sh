#!/usr/bin/env bash
# Installs, from conda-forge, the programs that `make interop` drives and Debian lacks. Needs micromamba.
set -euo pipefail
root=${XDG_CACHE_HOME:-$HOME/.cache}/segstore-ci

# install NAME ARGUMENT...: does nothing if NAME was last installed with the same arguments.
install() {
  local prefix=$root/$1
  shift
  if [ -f "$prefix/installed" ] && [ "$(cat "$prefix/installed")" = "$*" ]; then return; fi
  rm -rf "$prefix"
  micromamba create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge "$@"
  echo "$*" >"$prefix/installed"
}

install node-22 nodejs=22.12 # the oldest that `engines` admits after 20
install node-24 nodejs=24
install node-26 nodejs=26
install node-windows --platform win-64 --no-deps nodejs=22
install bun bun=1.3
install deno deno=2.8
install actionlint actionlint
install minio minio-server
