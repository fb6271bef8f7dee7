#!/bin/sh
# make-root.sh OUTPUT DOWNLOADS PACKAGES: builds the guest's root disk. It has no kernel, and no udev.
set -eu
output=$1 downloads=$2 packages=$3
root=$(mktemp -d "$output/root.XXXXXX")
trap 'rm -rf --one-file-system "$root"' EXIT
chmod 755 "$root"

debootstrap --variant=minbase --arch=amd64 --cache-dir="$downloads" --include="$packages" bookworm "$root" >&2

echo guest >"$root/etc/hostname"
echo '127.0.0.1 localhost guest' >"$root/etc/hosts"
: >"$root/etc/resolv.conf"
mkdir "$root/payload"
cat >"$root/etc/systemd/system/steps.service" <<END
[Unit]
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

rm -f "$output/root.part"
mke2fs -q -t ext4 -d "$root" "$output/root.part" 3G >&2
chmod 644 "$output/root.part"
mv "$output/root.part" "$output/root.img"
