#!/bin/busybox sh
# Runs the lab's commands, which arrive on the second serial port. $1 is the shell to run them with.
# A request is a line "MARK LENGTH" and a script. Its answer is the output, then "MARK STATUS" and a newline.
exec <> /dev/ttyS1 >&0
stty raw -echo 115200
echo nd-lab-ready
while read -r mark length; do
    head -c "$length" > "/run/$mark.sh"
    "${1:-sh}" "/run/$mark.sh" < /dev/null > "/run/$mark.out" 2>&1
    status=$?
    cat "/run/$mark.out"
    echo "$mark $status"
    rm "/run/$mark.sh" "/run/$mark.out"
done
