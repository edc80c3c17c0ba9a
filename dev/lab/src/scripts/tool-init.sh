#!/bin/busybox sh
# The first process of a tool guest: makes the build machine's files the root, and starts the agent.
set -e
/bin/busybox mount -t proc proc /proc
. /settings
for module in /modules/*; do insmod "$module"; done
mkdir /lower /upper /new
options=trans=virtio,version=9p2000.L,msize=512000
mount -t 9p -o "$options,ro,cache=loose" root /lower
mount -t tmpfs -o size=90% tmpfs /upper
mkdir /upper/files /upper/work
mount -t overlay -o lowerdir=/lower,upperdir=/upper/files,workdir=/upper/work overlay /new
mount --bind /proc /new/proc
mount -t sysfs sysfs /new/sys
mount -t devtmpfs devtmpfs /new/dev
mount -t tmpfs tmpfs /new/run
mkdir -p /new/dev/shm /new/dev/pts /new/run/lab "/new$SHARED"
mount -t devpts devpts /new/dev/pts
ln -s /proc/self/fd /new/dev/fd
ln -s fd/0 /new/dev/stdin
ln -s fd/1 /new/dev/stdout
ln -s fd/2 /new/dev/stderr
mount -t 9p -o "$options" shared "/new$SHARED"
cp /bin/busybox /agent /setup /new/run/lab/
exec switch_root /new /run/lab/busybox sh -c '. /run/lab/setup; /run/lab/busybox sh /run/lab/agent /bin/bash & while :; do wait; sleep 9999; done'
