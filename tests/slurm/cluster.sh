#!/usr/bin/env bash
# Run a command beside a real one-node SLURM, in namespaces whose only network is loopback.
set -euo pipefail
PATH=$PATH:/usr/sbin

if [[ ${1:-} != --inside ]]; then
    for tool in unshare ip munged mungekey slurmctld slurmd sbatch; do
        command -v "$tool" >/dev/null ||
            { echo "$tool is missing: apt-get install slurm-wlm munge iproute2" >&2; exit 1; }
    done
    [[ $EUID == 0 ]] || { echo "Starting SLURM needs root." >&2; exit 1; }
    exec unshare --net --mount "$0" --inside "$@"
fi
shift

folder=$(mktemp -d)
chmod 755 "$folder"
daemons=()
stop() {
    timeout 10 scancel --user=root 2>/dev/null || true
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    umount /etc/slurm 2>/dev/null || true
    rm -rf "$folder"
}
trap stop EXIT

ip link set lo up
ip addr add 127.0.0.2/8 dev lo  # The resolver ignores IPv4 unless it has a second address.
host=$(hostname -s)
mkdir "$folder/state" "$folder/spool"
cat >"$folder/slurm.conf" <<CONF
ClusterName=flexlib
SlurmctldHost=$host(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$folder/munge.sock
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=$host NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=test Nodes=ALL Default=YES MaxTime=INFINITE State=UP
CONF
mount --bind "$folder" /etc/slurm  # The job-step plugin does not pass SLURM_CONF on.

mungekey --create --keyfile="$folder/munge.key"
munged --foreground --key-file="$folder/munge.key" --socket="$folder/munge.sock" \
    --pid-file="$folder/munge.pid" --seed-file="$folder/munge.seed" 2>"$folder/munged.log" &
daemons+=($!)
for _ in {1..50}; do [[ -S $folder/munge.sock ]] || sleep 0.1; done
for daemon in slurmctld slurmd; do
    $daemon -D >"$folder/$daemon.log" 2>&1 &
    daemons+=($!)
done
idle() { [[ $(sinfo --noheader --format=%T 2>/dev/null) == idle ]]; }
for _ in {1..30}; do idle || sleep 1; done
idle || { echo "SLURM did not start:" >&2; tail "$folder"/*.log >&2; exit 1; }

"$@"
