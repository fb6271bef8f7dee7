#!/bin/sh
# make-kernel.sh OUTPUT: unpacks Debian 12's kernel as `vmlinux`, and its network modules and busybox as
# `base.cpio`. Nothing is installed.
set -eu
output=$1
scratch=$(mktemp -d "$output/scratch.XXXXXX")
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
PATH=$PATH:/usr/sbin:/sbin

# The modules to take, below kernel/. Those that they depend on come along.
wanted='net/(802|8021q|bridge|core|ipv4|ipv6|key|llc|netfilter|netlink|packet|sched|unix|xfrm)/'
wanted="$wanted|drivers/net/(bonding|ipvlan|netdevsim|ppp|team|vxlan|wireguard)/"
wanted="$wanted|drivers/net/(dummy|geneve|ifb|macsec|macvlan|macvtap|tun|veth|virtio_net|vrf)[.]ko"
wanted="$wanted|drivers/(virtio/virtio_pci|block/virtio_blk)[.]ko|fs/(ext4|overlayfs)/|crypto/[^/]*[.]ko"
unwanted='net/netfilter/ipvs/'

package=$(apt-cache depends linux-image-amd64 | grep -o 'linux-image-6\.1\.[^ ]*' | head -n 1)
if [ -z "$package" ]; then
    echo "apt offers no Linux 6.1: the virtual machine needs the package sources of Debian 12" >&2
    exit 1
fi
release=${package#linux-image-}
apt-get -qq -o APT::Sandbox::User="$(id -un)" download "$package" busybox-static
dpkg-deb --extract "$package"_*.deb whole
dpkg-deb --extract busybox-static_*.deb busybox

# An emulated processor takes longer to decompress the kernel than to boot it.
image=whole/boot/vmlinuz-$release
start=$(LC_ALL=C grep -abo "$(printf '\3757zXZ')" "$image" | cut -d: -f1)
for offset in $start; do
    tail -c +$((offset + 1)) "$image" | xz --decompress --single-stream >vmlinux 2>/dev/null && break
done
test -s vmlinux

modules=lib/modules/$release
mkdir -p "base/$modules" base/busybox
depmod --basedir whole "$release"
grep -E "^kernel/($wanted)" "whole/$modules/modules.dep" | grep -Ev "^kernel/($unwanted)" |
    tr -s ': ' '\n' | sort -u >files
(cd "whole/$modules" && xargs cp --parents -t "$scratch/base/$modules" modules.order modules.builtin*) <files
depmod --basedir base "$release"

cp busybox/bin/busybox base/busybox/
for applet in $(base/busybox/busybox --list | grep -vx busybox); do
    ln -s busybox "base/busybox/$applet"
done
chmod -R u=rwX,go=rX base
(cd base && find . | cpio --quiet --create --format=newc --owner=0:0) >"$output/base.cpio"
mv vmlinux "$output/vmlinux"
