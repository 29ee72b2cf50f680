# shellcheck shell=dash
# SPDX-License-Identifier: GPL-2.0
# Gathers the facts once, as lines that begin with a word, and has an awk program show them.

# Below this many bytes in a glance, a count says too little about which way traffic takes.
ENOUGH_BYTES=10000
# A fixed rate is too high if the provider's queue is this long, now or twice in the last ten minutes.
LONG_QUEUE_US=50000

devices() { say "$LINKS" | cut -d' ' -f1; }

# recorded NAME: a file of the sampler's, with its older half.
recorded() { cat "$HISTORY/$1.old" "$HISTORY/$1" 2>/dev/null; }

# problem CODE SENTENCE
problem() {
	case $PROBLEMS in *"$2"*) return ;; esac
	PROBLEMS="$PROBLEMS
problem $*"
}

# has_queued DEVICE WAY KBITS: at that very rate, so that lowering it ends the complaint.
has_queued() {
	recorded hour | tail -n 500 | awk -v link="$1" -v way="$2" -v rate="$3" -v since=$((NOW - 600)) -v long=$LONG_QUEUE_US \
		'$1 > since && $2 == link && $3 == way && $4 == rate && $6 > long { count++ } END { exit count < 2 }'
}

# judge_way: reads the words of one direction, as confucius-flows prints them.
judge_way() {
	local link="$2" way="$3" kind="$4" is_ours="$5" rate="$6" bytes="$8" seen="$9" queue="${11}" state="${12}" is_pinned="${14}"
	[ -d "/sys/class/net/$link" ] || return 0
	case $kind:$rate:$state in
	cake*:0:0 | confucius*:0:0) blame_unshaped "$link" "$way" ;;
	cake* | confucius* | htb:* | hfsc:* | tbf:*)
		[ "$is_ours" = 1 ] || blame_other "$link" "$kind"
		[ "$bytes" -lt $ENOUGH_BYTES ] || [ $((seen * 2)) -ge "$bytes" ] ||
			problem offloading "Most of the $way of $link bypasses the shaper. Flow offloading is the usual cause."
		if [ "$is_pinned" = 1 ] && { [ "$queue" -gt $LONG_QUEUE_US ] || has_queued "$link" "$way" $((rate / 1000)); }; then
			problem above "The $way rate of $link is above the link's, so packets queue at the provider. Lower it, or choose automatic rates."
		fi
		;;
	*) blame_unshaped "$link" "$way" ;;
	esac
}

# Names come from DHCP. A machine's IPv6 addresses are known by its Ethernet address.
names() {
	sed 's/^/lease /' "$LEASES" 2>/dev/null
	ip -6 neigh 2>/dev/null | sed 's/^/neighbour /'
}

# shown_as PROGRAM
shown_as() { awk -v now="$NOW" -f "$LIBRARY/facts.awk" -f "$LIBRARY/$1.awk"; }

# status text|json|prometheus
status() {
	local facts line
	IFS=. read -r NOW _ </proc/uptime
	PROBLEMS=''
	# shellcheck disable=SC2046
	facts=$(confucius-flows --facts $(devices)) || exit
	while read -r line; do
		# shellcheck disable=SC2086
		case $line in way*) judge_way $line ;; *) break ;; esac
	done <<END
$facts
END
	check_system
	{
		names
		say "settings $ENABLED $RESERVE"
		say "$LINKS" | while read -r line; do
			[ -z "$line" ] || if [ -d "/sys/class/net/${line%% *}" ]; then say "link $line 1"; else say "link $line 0"; fi
		done
		say "$facts$PROBLEMS"
	} | shown_as "$1"
	[ -z "$PROBLEMS" ]
}

history() {
	local name
	IFS=. read -r NOW _ </proc/uptime
	{
		names
		for name in hour day calls live; do recorded $name | sed "s/^/$name /"; done
	} | shown_as history
}
