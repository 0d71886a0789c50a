#!/usr/bin/env bash
# A one-node Slurm on 127.0.0.1, for testing. It has its own config, munge key and ports, all kept
# in GLRSIM_SLURM_DIR, and neither reads nor writes /etc/slurm.
#
#   scripts/local-slurm.sh install           install Debian's packages, if they are missing
#   eval "$(scripts/local-slurm.sh start)"   start it unless it runs already, and set SLURM_CONF
#   scripts/local-slurm.sh stop              cancel its jobs and stop it
#   scripts/local-slurm.sh installed         exit with 0 if `start` has what it needs
set -euo pipefail

PATH=$PATH:/usr/sbin:/sbin
state=$(realpath -m "${GLRSIM_SLURM_DIR:-${TMPDIR:-/tmp}/glrsim-slurm-$(id -u)}")
export SLURM_CONF=$state/slurm.conf

fail() {
    echo "error: $*" >&2
    exit 1
}

installed() {
    for program in munged slurmctld slurmd sbatch squeue; do
        command -v $program >/dev/null || return 1
    done
    [[ -z $(LD_PRELOAD=libnss_wrapper.so env true 2>&1) ]]  # the loader complains if it is missing
}

install() {
    installed && return
    local as_root=()
    [[ $(id -u) == 0 ]] || as_root=(sudo)
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
        slurmctld slurmd slurm-client munge libnss-wrapper
}

# A pid file can outlive its process, so the process must also name this cluster's folder.
running() {
    local pid
    pid=$(cat "$state/$1.pid" 2>/dev/null) && grep -qaF "$state/" "/proc/$pid/cmdline" 2>/dev/null
}

stopped() { ! running "$1"; }
queue_is_empty() { [[ -z $(squeue --noheader 2>/dev/null) ]]; }
node_is_up() { [[ $(sinfo --noheader --format=%t 2>/dev/null) =~ ^(idle|mix|alloc|comp)$ ]]; }

within() {
    local deadline=$((SECONDS + $1))
    until "${@:2}"; do
        ((SECONDS < deadline)) || return 1
        sleep 0.1
    done
}

# Below the range that the kernel hands out to clients, so that none takes a port before Slurm does.
free_ports() {
    python3 - <<'PYTHON'
import random, socket

ports = []
for port in random.sample(range(10000, 30000), 1000):
    with socket.socket() as probe:
        try:
            probe.bind(("127.0.0.1", port))
        except OSError:
            continue
    ports.append(port)
    if len(ports) == 2:
        break
print(*ports)
PYTHON
}

configure() {
    local controller_port node_port
    read -r controller_port node_port < <(free_ports)
    cat >"$SLURM_CONF" <<CONF
ClusterName=glrsim
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=$controller_port
SlurmdPort=$node_port
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=$(id -un)
SlurmdUser=$(id -un)
AuthType=auth/munge
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
SlurmctldLogFile=$state/slurmctld.log
SlurmdLogFile=$state/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=2
MessageTimeout=30
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=test Nodes=localhost Default=YES MaxTime=INFINITE State=UP
CONF
}

# Slurm listens on whatever address the host's name has, so its daemons are told that the name is localhost.
on_loopback() {
    LD_PRELOAD=libnss_wrapper.so NSS_WRAPPER_HOSTNAME=localhost "$@" -f "$SLURM_CONF" >&2 9>&-
}

start() {
    installed || fail "Slurm is not installed. Run '$0 install'."
    mkdir -p -m 755 "$state"
    [[ -O $state ]] || fail "$state belongs to another user. Set GLRSIM_SLURM_DIR."
    exec 9>"$state/start.lock"
    flock 9
    if ! { running munged && running slurmctld && running slurmd; }; then
        stop
        mkdir -p "$state/controller" "$state/node"
        configure
        (umask 077 && head -c 128 /dev/urandom >"$state/munge.key")
        munged --force --socket="$state/munge.socket" --key-file="$state/munge.key" \
            --pid-file="$state/munged.pid" --log-file="$state/munged.log" \
            --seed-file="$state/munged.seed" >&2 9>&-
        on_loopback slurmctld -c
        on_loopback slurmd -c -N localhost
    fi
    if ! within 90 node_is_up; then
        tail "$state"/*.log >&2
        stop
        fail "Slurm did not start. Its logs are in $state."
    fi
    printf 'export SLURM_CONF=%q\n' "$SLURM_CONF"
}

stop() {
    [[ -O $state ]] || return 0
    if running munged && running slurmctld; then
        scancel --partition=test || true
        within 20 queue_is_empty || true
    fi
    for daemon in slurmd slurmctld munged; do
        if running $daemon; then
            kill "$(cat "$state/$daemon.pid")"
            within 10 stopped $daemon || kill -KILL "$(cat "$state/$daemon.pid")"
        fi
    done
}

case ${1:-} in
install | installed | start | stop) "$1" ;;
*) fail "usage: $0 install|installed|start|stop" ;;
esac
