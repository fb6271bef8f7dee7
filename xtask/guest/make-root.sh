#!/bin/sh
# make-root.sh OUTPUT DOWNLOADS PACKAGES: builds the guest's root disk, kernel and initrd.
set -eu
output=$1 downloads=$2 packages=$3
root=$(mktemp -d "$output/root.XXXXXX")
trap 'rm -rf --one-file-system "$root"' EXIT
chmod 755 "$root"

mkdir -p "$root/etc/initramfs-tools/conf.d"
# A small initrd boots sooner under emulation.
printf 'MODULES=list\nBUSYBOX=n\n' >"$root/etc/initramfs-tools/conf.d/guest"
printf 'virtio_pci\nvirtio_blk\n' >"$root/etc/initramfs-tools/modules"
debootstrap --variant=minbase --arch=amd64 --cache-dir="$downloads" --include="$packages" bookworm "$root" >&2

echo guest >"$root/etc/hostname"
echo '127.0.0.1 localhost guest' >"$root/etc/hosts"
: >"$root/etc/resolv.conf"
mkdir "$root/payload"
cat >"$root/etc/fstab" <<END
/dev/vda / ext4 defaults 0 0
/dev/vdb /payload ext4 defaults,x-systemd.device-timeout=0 0 0
END
cat >"$root/etc/systemd/system/steps.service" <<END
[Unit]
RequiresMountsFor=/payload
After=multi-user.target

[Service]
ExecStart=/bin/sh /payload/guest/run-steps.sh
StandardOutput=file:/dev/ttyS1

[Install]
WantedBy=multi-user.target
END
systemctl --root="$root" enable steps.service
systemctl --root="$root" mask getty.target apt-daily.timer apt-daily-upgrade.timer e2scrub_reap.service
rm -f "$root"/var/cache/apt/archives/*.deb

install -m 644 "$root"/boot/vmlinuz-* "$output/vmlinuz"
install -m 644 "$root"/boot/initrd.img-* "$output/initrd.img"
rm -f "$output/root.part"
mke2fs -q -t ext4 -d "$root" "$output/root.part" 3G >&2
chmod 644 "$output/root.part"
mv "$output/root.part" "$output/root.img"
