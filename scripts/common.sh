# Shared by setup.sh and build-stack.sh: versions, logging and Debian packages.

FIREDRAKE_VERSION=2026.10.0
PETSC_VERSION=3.26.0 # the version of petsc4py that this Firedrake pins

say() { printf '%s\n' "$*" >&2; }

die() {
    say "error: $*"
    exit 1
}

# logged LABEL COMMAND...: run COMMAND with its output in $log, and a dot every 15 s.
logged() {
    local label=$1 start=$SECONDS ticker status
    shift
    printf '  %s ' "$label" >&2
    printf '\n==== %s\n' "$label" >>"$log"
    (while sleep 15 9>&- 2>/dev/null && kill -0 $$ 2>/dev/null; do printf . >&2; done) >/dev/null 9>&- &
    ticker=$!
    # Not `if COMMAND`: that would switch off `set -e` inside a shell function.
    set +e
    (set -e; "$@") >>"$log" 2>&1
    status=$?
    set -e
    kill "$ticker" 2>/dev/null || true
    if [ "$status" -ne 0 ]; then
        say " failed"
        tail -n 25 "$log" >&2
        die "see $log. The same command carries on from this step."
    fi
    say " done ($((SECONDS - start)) s)"
}

# need_packages NAME...: install those of the Debian packages that are missing.
need_packages() {
    local name missing=() sudo=()
    command -v apt-get >/dev/null ||
        die "this installer needs apt. Elsewhere, install Firedrake yourself and run it again: see docs/install.md."
    for name in "$@"; do
        dpkg-query -W -f '${Status}' "$name" 2>/dev/null | grep -q 'ok installed' || missing+=("$name")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    say "Debian packages to install: ${missing[*]}"
    if [ "$(id -u)" -ne 0 ]; then
        sudo=(sudo)
        command -v sudo >/dev/null && sudo true ||
            die "apt needs root. Have an administrator run: apt-get install ${missing[*]}"
    fi
    logged "apt-get update" "${sudo[@]}" apt-get update
    logged "apt-get install" "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y --no-install-recommends "${missing[@]}"
}
