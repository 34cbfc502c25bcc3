#!/bin/sh
# back-off.sh wait FOLDER      before a start: pause 0, 1, 3, 7 ... 60 s while the service keeps failing
# back-off.sh stopped FOLDER   after a stop: a clean one clears the count
set -eu
record=$2/starts
longest_s=60

if [ "$1" = stopped ]; then
    [ "${SERVICE_RESULT:-}" != success ] || rm -f "$record"
    exit 0
fi

pause_s=0
now_s=$(date +%s)
if [ -s "$record" ] && read -r last_pause_s started_s <"$record"; then
    lived_s=$((now_s - started_s))
    # A service that lived for a minute was healthy. A clock that was set back tells nothing.
    if [ "$lived_s" -lt "$longest_s" ] && [ "$lived_s" -ge "-$longest_s" ]; then
        pause_s=$((2 * last_pause_s + 1))
        [ "$pause_s" -le "$longest_s" ] || pause_s=$longest_s
        echo "The last start failed; waiting $pause_s s."
    fi
fi
echo "$pause_s $((now_s + pause_s))" >"$record"
exec sleep "$pause_s"
