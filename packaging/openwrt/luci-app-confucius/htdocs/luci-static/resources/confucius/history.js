'use strict';
'require baseclass';
'require confucius.show as show';
// SPDX-License-Identifier: GPL-2.0
// The history's plots, and its list of calls.

// In seconds: how far each series reaches back, and how far its points lie apart.
const SPANS = { hour: { length: 3600, step: 10 }, day: { length: 86400, step: 300 } };
const COLUMNS = { age: 0, device: 1, way: 2, rate: 3, use: 4, queue: 5, wait: 6 };
// A link that has never been full stands at this many kbit/s, which nobody has measured.
const UNKNOWN_RATE = 1000000;
const MOST_CALLS = 30;

function svg(tag, attributes) {
	const node = document.createElementNS('http://www.w3.org/2000/svg', tag);

	for (const name in attributes)
		node.setAttribute(name, attributes[name]);

	return node;
}

// A line breaks wherever nothing was measured.
function path(points, x, y, step) {
	return points.map(([ age, value ], at) => {
		const [ before, earlier ] = points[at - 1] ?? [];

		if (value == null)
			return '';

		return earlier == null || before - age > 2.5 * step ? `M${x(age)} ${y(value)}h0.1` : `L${x(age)} ${y(value)}`;
	}).join('');
}

// The drawing stretches to the page's width, so its words stand outside it.
function plot(span, calls, curves, least, format) {
	const most = Math.max(least, ...curves.flatMap(curve => curve.points.map(point => point[1] ?? 0)));
	const x = age => (1000 - 1000 * Math.min(age, span.length) / span.length).toFixed(1);
	const y = value => (99 - 96 * value / most).toFixed(1);
	const drawing = svg('svg', { 'viewBox': '0 0 1000 100', 'preserveAspectRatio': 'none', 'role': 'img',
		'aria-label': curves.map(curve => curve.title).join(', ') });

	for (const call of calls)
		drawing.append(svg('rect', { 'class': call.late_packets ? 'late' : 'call', 'x': x(call.began_s_ago), 'y': 0,
			'width': Math.max(2, x(call.ended_s_ago) - x(call.began_s_ago)), 'height': 100 }));
	for (const curve of curves)
		drawing.append(svg('path', { 'class': curve.style, 'd': path(curve.points, x, y, span.step) }));

	return E('div', { 'class': 'plot' }, [
		E('div', { 'class': 'ends' }, [
			E('span', {}, [ _('0 to %s').format(format(most)) ]),
			E('span', {}, curves.map(curve => E('span', { 'class': 'key ' + curve.style }, [ curve.title ])))
		]),
		drawing
	]);
}

function direction(history, name, device, way, calls, isAuto) {
	const span = SPANS[name];
	const rows = history[name].filter(row => row[COLUMNS.device] == device && row[COLUMNS.way] == way);
	const curve = (style, title) => ({ style, title, points: rows.map(row => [ row[COLUMNS.age], row[COLUMNS[style]] ]) });
	const rate = curve('rate', _('Rate')), own = calls.filter(call => call.device == device && call.direction == way);

	if (isAuto)
		rate.points = rate.points.map(([ age, kbits ]) => [ age, kbits && kbits < UNKNOWN_RATE / 2 ? kbits : null ]);

	return E('div', {}, [
		E('h4', {}, [ '%s, %s'.format(show.direction(way), device) ]),
		plot(span, own, [ rate, curve('use', _('In use')) ], 100, kbits => show.rate(kbits * 1000)),
		plot(span, own, [ curve('queue', _('Delay at the provider')), curve('wait', _('In the router')) ], 20, show.delay),
		E('div', { 'class': 'ends' }, [
			E('span', {}, [ name == 'hour' ? _('An hour ago') : _('A day ago') ]), E('span', {}, [ _('Now') ])
		])
	]);
}

function callRow(call) {
	const seconds = call.began_s_ago - call.ended_s_ago;

	return [
		new Date(Date.now() - 1000 * call.began_s_ago).toLocaleTimeString([], { timeStyle: 'short' }),
		seconds < 120 ? _('%d s').format(seconds) : _('%d min').format(seconds / 60),
		show.device(call), show.direction(call.direction), show.rate(call.rate_kbps * 1000),
		call.late_packets ? String(call.late_packets) : _('None')
	];
}

return baseclass.extend({
	// `name` is hour or day.
	render(history, name, links) {
		const calls = history.calls.filter(call => call.ended_s_ago <= SPANS[name].length);

		if (!history[name].length)
			return [ E('p', {}, [ _('Nothing has been recorded yet. The history begins anew at each boot.') ]) ];

		return [
			E('div', { 'class': 'plots' }, links.flatMap(link => [ 'download', 'upload' ]
				.map(way => direction(history, name, link.device, way, calls, link.rates == 'auto')))),
			E('p', {}, [
				E('span', { 'class': 'key call' }, [ _('A call') ]),
				E('span', { 'class': 'key late' }, [ _('A call with packets that the router dropped or held for over 100 ms') ])
			]),
			show.table('past-calls', [ _('Began'), _('Length'), _('Device'), _('Direction'), _('Rate'), _('Late packets') ],
				calls.sort((a, b) => a.began_s_ago - b.began_s_ago).slice(0, MOST_CALLS).map(callRow), _('There was no call in this time.'))
		];
	}
});
