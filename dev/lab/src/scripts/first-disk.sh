export ND_CONTROL=$PWD/control
ndctl init disks --table nd.local
nd-server --table nd.local --state-dir state --control control --local-units off --daemon --pid-file pid
trap 'kill $(cat pid)' EXIT
echo first disk | nd-client write nd0
nd-client read nd0 --length 11 | grep -x 'first disk'
