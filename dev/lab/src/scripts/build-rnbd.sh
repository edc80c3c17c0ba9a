# Builds the kernel's RTRS and RNBD modules into the working folder, from the packages $HEADERS, $COMMON, $KBUILD and $SOURCE.
mkdir work && cd work
version=$(apt-cache show --no-all-versions "$HEADERS" | sed -n 's/^Version: //p')
apt-get -qq download {"$HEADERS","$COMMON","$KBUILD","$SOURCE"}="$version"
for package in ./*.deb; do dpkg -x "$package" .; done

mkdir src
tar -xf "usr/src/$SOURCE.tar.xz" -C src --transform 's|.*/||' --exclude Makefile \
    "$SOURCE/drivers/block/rnbd" "$SOURCE/drivers/infiniband/ulp/rtrs"
objects() { for stem; do find src -name "$stem*.c" -printf '%f ' | sed 's/\.c /.o /g'; done; }
cat > src/Kbuild <<END
ccflags-y := -I$PWD/src
obj-m := rtrs-core.o rtrs-client.o rtrs-server.o rnbd-client.o rnbd-server.o
rtrs-core-y := rtrs.o
rtrs-client-y := $(objects rtrs-clt)
rtrs-server-y := $(objects rtrs-srv)
rnbd-client-y := $(objects rnbd-clt rnbd-common)
rnbd-server-y := $(objects rnbd-srv rnbd-common)
END

# The Makefile of $HEADERS includes that of $COMMON by its installed path, so call the latter.
make -s -j"$(nproc)" -C "usr/src/$COMMON" O="$PWD/usr/src/$HEADERS" M="$PWD/src" \
    CONFIG_DEBUG_INFO_BTF_MODULES= KCFLAGS=-g0 modules
mv src/*.ko ..
cd .. && rm -rf work
