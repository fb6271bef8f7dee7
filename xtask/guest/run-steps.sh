#!/bin/sh
# Runs at each boot of a guest: carries on with the steps that remain, then powers off.
mkdir -p /payload/begun
export HOME=/root SYSTEMD_PAGER= SYSTEMD_COLORS=0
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
# Setting up the port waits until it has sent everything.
stty -F /dev/ttyS1 -onlcr
poweroff -f
