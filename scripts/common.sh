# Shared by the installer's scripts: versions, logging, stages and Debian packages.
# They run under macOS's bash 3.2, and with its tools, everywhere but in apt-stack.sh.

FIREDRAKE_VERSION=2026.10.0
PETSC_VERSION=3.26.0 # the version of petsc4py that this Firedrake pins

say() { printf '%s\n' "$*" >&2; }

die() {
    say "error: $*"
    exit 1
}

has() { command -v "$1" >/dev/null 2>&1; }

# folder PATH: make the folder, and print its absolute path.
folder() { mkdir -p "$1" && (CDPATH='' cd "$1" && pwd -P); }

# find_conda: print a program that can make a conda environment. A shell that is set up for one
# may have it as a function alone, and then names the program in a variable.
find_conda() {
    local name
    for name in micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}"; do
        command -v "$name" 2>/dev/null && return 0
    done
    return 1
}

GET_CONDA="Install micromamba, which is one file and needs no root, and put it on the path:
https://mamba.readthedocs.io/en/latest/installation/micromamba-installation.html"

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
    { kill "$ticker" && wait "$ticker"; } 2>/dev/null
    set -e
    if [ "$status" -ne 0 ]; then
        say " failed"
        tail -n 25 "$log" >&2
        die "see $log. The same command carries on from this step."
    fi
    say " done ($((SECONDS - start)) s)"
}

# enter_stack DIR: work there, after any other installer that is doing so.
enter_stack() {
    stack=$1
    log=$stack/build.log
    case $stack in *[[:space:]]*)
        die "compilers cannot be installed in '$stack', which has a space. Name another folder in DPLAST_CACHE." ;;
    esac
    mkdir -p "$stack/stamps"
    cd "$stack"
    exec 9>lock
    has flock || return 0
    # Some clusters' file systems have no locks.
    flock -n 9 || { say "Waiting for any other installer that is using $stack"; flock 9 || true; }
}

# stage NAME LABEL COMMAND...: run COMMAND, unless an earlier call has finished it.
stage() {
    [ ! -e "stamps/$1" ] || return 0
    logged "${@:2}"
    touch "stamps/$1"
}

# need_packages NAME...: install those of the Debian packages that are missing.
need_packages() {
    local name missing="" sudo=""
    has apt-get || die "this needs apt, to install: $*"
    for name in "$@"; do
        dpkg-query -W -f '${Status}' "$name" 2>/dev/null | grep -q 'ok installed' || missing="$missing $name"
    done
    [ -n "$missing" ] || return 0
    say "Debian packages to install:$missing"
    if [ "$(id -u)" -ne 0 ]; then
        sudo=sudo
        has sudo && sudo true ||
            die "apt needs root. Have an administrator run: apt-get install$missing${WITHOUT_ROOT:-}"
    fi
    logged "apt-get update" $sudo apt-get update
    logged "apt-get install" $sudo env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y --no-install-recommends $missing
}
