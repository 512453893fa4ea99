#!/usr/bin/env bash
# Install the Debian packages that are missing. Without root, print the command instead.
set -euo pipefail

if ! command -v dpkg-query >/dev/null; then
  echo "This is not a Debian system. Install the equivalents of: $*" >&2
  echo "docs/install.md covers site modules, conda-forge and Spack." >&2
  exit 1
fi
missing=()
for package in "$@"; do
  [ "$(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null)" = installed ] ||
    missing+=("$package")
done
[ ${#missing[@]} -gt 0 ] || exit 0

if [ "$(id -u)" -ne 0 ]; then
  echo "Some system packages are missing. Run this command, then run make again:" >&2
  echo "  sudo sh -c 'apt-get update && apt-get install -y --no-install-recommends ${missing[*]}'" >&2
  exit 1
fi
export DEBIAN_FRONTEND=noninteractive
apt-get update -qq
apt-get install -y -qq --no-install-recommends "${missing[@]}"
