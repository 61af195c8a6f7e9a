#!/usr/bin/env bash
# A real S3 server to test against, on loopback. It prints "ready", and serves until its input ends.
#   ceph   needs the Debian packages ceph-mon, ceph-osd and radosgw
#   minio  needs minio, from conda-forge's package minio-server
set -euo pipefail

if [ $# -ne 6 ] || [[ ! $1 =~ ^(ceph|minio)$ ]]; then
  echo "usage: $0 ceph|minio NEW_DIRECTORY S3_PORT SPARE_PORT ACCESS_KEY SECRET_KEY" >&2
  exit 2
fi
service=$1 s3_port=$3 spare_port=$4 access_key=$5 secret_key=$6
mkdir "$2"
work=$(realpath "$2")
# A bucket also answers as the virtual host BUCKET.s3.test, for a client that takes that name to be loopback.
domain=s3.test

daemons=()
start() {
  "$@" </dev/null >>"$work/output.log" 2>&1 &
  daemons+=($!)
}
trap 'kill -KILL "${daemons[@]}" 2>/dev/null || true; wait 2>/dev/null' EXIT
step() { timeout 200 "$@" </dev/null >>"$work/output.log" 2>&1 || fail "$1 failed"; }
fail() {
  echo "$1:" >&2
  tail -n 20 "$work/output.log" >&2
  exit 1
}

# One monitor, one OSD in memory and the RADOS Gateway.
start_ceph() {
  mkdir "$work/monitor" "$work/osd"
  export CEPH_CONF=$work/ceph.conf
  cat >"$CEPH_CONF" <<END
[global]
fsid = $(</proc/sys/kernel/random/uuid)
run_dir = $work
crash_dir = $work
log_file = $work/\$name.log
mon_cluster_log_to_file = false

# Reachable from this machine only, so Ceph's own parts need not authenticate.
mon_host = v2:127.0.0.1:$spare_port
public_addr = 127.0.0.1
cluster_addr = 127.0.0.1
auth_client_required = none
auth_cluster_required = none
auth_service_required = none
ms_mon_client_mode = crc

# One copy of everything, in pools that are quick to make.
osd_crush_chooseleaf_type = 0
osd_pool_default_size = 1
osd_pool_default_pg_num = 2
osd_pool_default_pgp_num = 2
paxos_propose_interval = 0.05

[mon]
public_addr = v2:127.0.0.1:$spare_port
mon_data = $work/monitor
mon_data_avail_crit = 0

[osd]
osd_data = $work/osd
osd_objectstore = memstore
memstore_device_bytes = $((2 << 30))

[client.gateway]
rgw_dns_name = $domain
rgw_data = $work
rgw_frontends = beast endpoint=127.0.0.1:$s3_port
rgw_thread_pool_size = 32
END
  step ceph-mon --id only --mkfs --keyring /dev/null
  start ceph-mon --foreground --id only
  step ceph osd create
  step ceph-osd --id 0 --mkfs
  start ceph-osd --foreground --id 0
  step radosgw-admin user create --uid tests --display-name tests --access-key "$access_key" --secret "$secret_key"
  start radosgw --foreground --name client.gateway
}

start_minio() {
  export MINIO_ROOT_USER=$access_key MINIO_ROOT_PASSWORD=$secret_key MINIO_DOMAIN=$domain MINIO_SITE_REGION=us-east-1
  # It would otherwise look for a newer release on the internet.
  export MINIO_UPDATE=off MINIO_BROWSER=off
  start minio server --address "127.0.0.1:$s3_port" --certs-dir "$work/certs" "$work/data"
}

"start_$service"
deadline=$((SECONDS + 200))
until (: <>"/dev/tcp/127.0.0.1/$s3_port") 2>/dev/null; do
  if ((SECONDS > deadline)) || ! kill -0 "${daemons[-1]}"; then fail "$service did not start"; fi
  sleep 0.1
done
echo ready
cat >/dev/null
