#!/usr/bin/env bash
# As root: solve across two network namespaces, over TCP alone, and compare with one host.
set -euo pipefail
scratch="$(mktemp -d)"
trap 'ip netns del dda-1; ip netns del dda-2; rm -rf "$scratch"' EXIT
cd "$scratch"
ip netns add dda-1
ip netns add dda-2
ip link add wire netns dda-1 type veth peer name wire netns dda-2
for host in 1 2; do
    ip -n "dda-$host" address add "10.213.0.$host/24" dev wire
    ip -n "dda-$host" link set wire up
    ip -n "dda-$host" link set lo up
done
# The wire runs a moment after both ends are up, and MPI overlooks it until then.
for host in 1 2; do
    until [[ $(ip -n "dda-$host" link show wire) == *"state UP"* ]]; do
        ((SECONDS < 30)) || { echo "the wire of dda-$host did not come up" >&2; exit 1; }
        sleep 0.1
    done
done
# It stands in for ssh: the first argument that is no option is the host's address.
cat >enter <<'END'
#!/bin/bash
while [[ $1 == -* ]]; do shift; done
host="dda-${1##*.}"
shift
exec ip netns exec "$host" unshare --uts sh -c "hostname $host; $*"
END
chmod +x enter
across=(ip netns exec dda-1 env UCX_TLS=tcp,self FI_PROVIDER=tcp MPIR_CVAR_NOLOCAL=1 mpiexec -n 2
    -hosts 10.213.0.1,10.213.0.2 -iface wire -launcher ssh -launcher-exec "$scratch/enter")
"${across[@]}" ddadagrad doctor
"${across[@]}" ddadagrad solve minsurf --cells 240 --output two.npz 2>/dev/null
echo "bytes that crossed the wire: $(ip netns exec dda-2 cat /sys/class/net/wire/statistics/tx_bytes)"
mpiexec -n 2 ddadagrad solve minsurf --cells 240 --output one.npz >/dev/null 2>&1
python -c "
import numpy as np
difference = abs(np.load('one.npz')['solution'] - np.load('two.npz')['solution']).max()
print('largest difference from one host:', difference)
raise SystemExit(int(difference > 1e-12))"
