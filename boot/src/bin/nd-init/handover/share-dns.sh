# From nd-init. Runs before the network manager $1, which would have set up DNS had it been given the boot interface.
settings=/run/nd-init/resolv.conf
file=$(readlink -m /etc/resolv.conf)
[ -e $settings ] || exit 0
# systemd-resolved has been told already.
case $file in */systemd/resolv*) exit 0 ;; esac
case $1 in
NetworkManager)
    exec cp /run/nd-init/with-dns.nmconnection /run/NetworkManager/system-connections/nd-online.nmconnection ;;
ifupdown)
    grep -Eqrs '^\s*iface\s.*\sinet\s+dhcp' /etc/network/interfaces /etc/network/interfaces.d || exit 0 ;;
esac
# systemd-resolved has a resolvconf too, which fails.
resolvconf -a nd.dhcp < $settings 2> /dev/null && exit 0
mkdir -p "${file%/*}"
cat $settings > "$file"
