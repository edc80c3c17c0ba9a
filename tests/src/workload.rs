//! What every block device in a guest is put through.

use nd_lab::Guest;

/// Puts `$device`, of 32 MiB, through fio, discard, zeroing and ext4. `$backing` is the file that its server keeps it in.
const WORKLOAD: &str = "
    test -b $device; modprobe -a crc32c_generic ext4; mkdir -p /run/files
    for size in 1 511 4097 70000 1500000; do head -c $size /dev/urandom > /run/files/$size; done
    fio --thread --filename=$device --ioengine=libaio --direct=1 --iodepth=32 --rw=randwrite \
        --verify=crc32c --verify_fatal=1 --verify_state_save=0 --end_fsync=1 --output=/run/fio.out \
        --name=large --bs=1M \
        --name=mixed --stonewall --bssplit=512/30:1536/15:4k/20:33k/15:128k/10:260k/7:1m/3 --fsync=64 \
        --numjobs=2 --cpus_allowed=0,1 --cpus_allowed_policy=split --size=4M --offset_increment=4M \
        || { cat /run/fio.out; false; }

    cp $backing /run/expected
    blkdiscard -f -z -o 1536 -l 3M $device; fallocate -p -o 1536 -l 3M /run/expected
    blkdiscard -f -o 4M -l 2M $device; fallocate -p -o 4M -l 2M /run/expected
    cmp $backing /run/expected
    dd if=$device bs=1M count=7 iflag=direct status=none | cmp -n 7M - /run/expected

    mkfs.ext4 -q -F -b 4096 $device; mount -o discard $device /mnt
    cp -r /run/files /mnt/kept; cp -r /run/files /mnt/removed; sync -f /mnt; rm -r /mnt/removed; umount /mnt
    blockdev --flushbufs $device
    mount $device /mnt; diff -r /run/files /mnt/kept; umount /mnt
    e2fsck -fn $device; e2fsck -fn $backing; rm /run/expected";

/// Puts `device`, of 32 MiB, through fio, discard, zeroing and ext4. Its server keeps it in the file `backing`.
pub fn run_workload(guest: &Guest, device: &str, backing: &str) {
    guest.check(&format!("device={device} backing={backing}; {WORKLOAD}"));
}

/// Insists that no driver on the way has logged a warning or an error since the last call, except in lines that
/// contain one of `excused`.
#[track_caller]
pub fn assert_drivers_quiet(guest: &Guest, excused: &[&str]) {
    let log = guest.check("dmesg --read-clear --level emerg,alert,crit,err,warn");
    let has = |line: &str, words: &[&str]| words.iter().any(|word| line.contains(word));
    let drivers = ["rtrs", "rnbd", "rxe", "ublk", "nvme", "nbd", "EXT4", "I/O error"];
    let complaints: Vec<_> = log
        .lines()
        .filter(|line| has(line, &drivers) && !has(line, excused) && !line.contains("taint"))
        .collect();
    assert!(complaints.is_empty(), "{complaints:#?}");
}
