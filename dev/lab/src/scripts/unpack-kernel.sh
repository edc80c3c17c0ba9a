# Unpacks Debian's kernel $RELEASE into the working folder.
apt-get -qq download "linux-image-$RELEASE"
dpkg -x ./*.deb .
rm ./*.deb
if [ -d usr/lib/modules ]; then mkdir -p lib && mv usr/lib/modules lib/; fi

# Decompressing is far quicker here, once, than in every guest. Drivers that no guest can use go first.
modules=lib/modules/$RELEASE/kernel
rm -rf "$modules"/sound "$modules"/drivers/{comedi,gpu,iio,media,net/wireless,staging}
find "$modules" -name '*.ko.xz' -print0 | xargs -0 -r -n 200 -P "$(nproc)" xz -d
depmod -b . "$RELEASE"

# The boot header says where the compressed kernel is. Its last four bytes are a length.
image=boot/vmlinuz-$RELEASE
field() { od -An -tu"$2" -j$(($1)) -N"$2" "$image"; }
start=$((($(field 0x1f1 1) + 1) * 512 + $(field 0x248 4)))
if grep -q CONFIG_KERNEL_ZSTD=y "boot/config-$RELEASE"; then decompress=zstd; else decompress=xz; fi
dd if="$image" bs=1M iflag=skip_bytes,count_bytes skip=$start count=$(($(field 0x24c 4) - 4)) status=none |
    $decompress -d > vmlinux
