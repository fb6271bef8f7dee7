#!/bin/sh
# Runs at each boot of the guest: carries on with the steps that remain, then powers off.
checkout=$(cat /payload/checkout-path)
mkdir -p "$checkout" /payload/begun
mount --bind /payload/checkout "$checkout"
export HOME=/root INPLAY_TEST_PATIENCE=300 SYSTEMD_PAGER= SYSTEMD_COLORS=0
echo "=== booted Linux $(uname -r)"

for script in /payload/steps/*; do
    step=${script#*-}
    [ -e "/payload/begun/$step" ] && continue
    touch "/payload/begun/$step"
    echo "=== step: $step"
    if sh -eu "$script" </dev/null; then
        echo "=== passed: $step"
    else
        echo "=== FAILED: $step"
    fi
    if [ -e /run/reboot-wanted ]; then
        exec systemctl reboot
    fi
done
systemctl poweroff
