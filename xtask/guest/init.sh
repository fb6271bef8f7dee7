#!/bin/sh
# The first process of the small guest. The build machine's own programs come before busybox's.
export PATH=/usr/bin:/busybox
mkdir -p /proc /sys /run /tmp /root /var/lib
chmod 1777 /tmp
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
ln -s /proc/self/fd /dev/fd
ln -s /run /var/run

# Opening one of these loads its driver.
mkdir /dev/net
mknod /dev/net/tun c 10 200
mknod /dev/ppp c 108 0
# Otherwise a test that loads a tunnel's driver would add a device to the hosts of every other test.
echo 1 >/proc/sys/net/core/fb_tunnels_only_for_init_net
ulimit -n 65536

exec sh /payload/guest/run-steps.sh >/dev/ttyS1 2>&1
