#!/busybox/sh
# The first process of the Debian guest: mounts its disks, lends it the modules, and starts systemd.
set -e
export PATH=/busybox
mkdir -p /proc /sys /disk
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
modprobe -a virtio_pci virtio_blk virtio_net crc32c_generic ext4
mount -t ext4 /dev/vda /disk
mount -t ext4 /dev/vdb /disk/payload
[ -d /disk/lib/modules ] || cp -r /lib/modules /disk/lib/
umount /proc /sys
mount --move /dev /disk/dev
exec switch_root /disk /sbin/init
