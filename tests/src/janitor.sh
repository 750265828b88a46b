#!/bin/sh
# Waits for the test process to end, however it ends, then stops its children and removes its
# folder, which is $1. Standard input is a pipe that only the test process holds open.
read -r _

# Each child has a file named for its process id, holding the signal that ends it at once.
for file in "$1"/children/*; do
    [ -f "$file" ] || continue
    kill -s "$(cat "$file")" "${file##*/}"
    kill -s CONT "${file##*/}"
done

# A server removes this file last. One that was frozen or killed may never do so.
for _ in $(seq 100); do
    ls "$1"/*/data/postmaster.pid || break
    sleep 0.1
done
rm -rf "$1" || { sleep 1 && rm -rf "$1"; }
