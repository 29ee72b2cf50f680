'use strict';
'require view';
'require dom';
'require poll';
'require rpc';
'require confucius.history as history';
'require confucius.settings as settings';
'require confucius.show as show';
// SPDX-License-Identifier: GPL-2.0

const callStatus = rpc.declare({ object: 'luci.confucius', method: 'status' });
const callHistory = rpc.declare({ object: 'luci.confucius', method: 'history' });
const callSet = rpc.declare({ object: 'luci.confucius', method: 'set', params: [ 'settings' ], reject: true });

// Seconds between two readings. Each takes a small router a moment.
const STATUS_PERIOD = 5, HISTORY_PERIOD = 30;
const MOST_HOSTS = 20;

// The router's own sentences name the device and the command. These, the worst first, can be translated.
function verdict(status) {
	const sentences = {
		module: _('Calls are not protected, because the module does not fit this kernel: run the installer for this firmware.'),
		off: _('Confucius is switched off, and cake shapes the link: switch it on below.'),
		cake: _('Calls are not protected, because cake is still in use: press Save & Apply below.'),
		offloading: _('Flow offloading takes traffic past Confucius: turn it off under Network, Firewall.'),
		above: _('The rate is above the link\'s, so packets queue at the provider: lower it below, or choose automatic rates.')
	};
	const code = Object.keys(sentences).find(code => status.problems?.some(problem => problem.code == code));
	const fault = status.error ?? sentences[code] ?? status.problems[0]?.text;

	return E('p', { 'id': 'verdict', 'role': 'status', 'class': 'alert-message ' + (fault ? 'warning' : 'success') },
		[ fault ?? _('Confucius is working: it shapes the link and protects calls.') ]);
}

function rateOf(link, way) {
	if (!way.shaped)
		return link.exists ? _('Not shaped') : _('Not connected');
	if (way.state == 'fixed')
		return show.rate(way.rate_bps);

	// It starts at 1 Gbit/s, or with no limit.
	return way.rate_bps && way.rate_bps != 1e9 ? _('%s, automatic').format(show.rate(way.rate_bps)) : _('Not found yet: the link has not been full');
}

function present(status) {
	const ways = status.links.flatMap(link => [ 'download', 'upload' ].map(name => [
		'%s, %s'.format(show.direction(name), link.device), rateOf(link, link[name]), show.rate(link[name].use_bps),
		show.delay(link[name].queue_ms), show.delay(link[name].confucius ? link[name].wait_ms : null)
	]));

	return [
		show.table('links', [ _('Direction'), _('Rate'), _('In use'), _('Delay at the provider'), _('In the router') ], ways,
			_('No link is shaped.')),
		E('h4', {}, [ _('Protected calls, games and streams') ]),
		show.table('calls', [ _('Device'), _('Direction'), _('Rate'), _('Delay in the router') ],
			status.calls.map(call => [ show.device(call), show.direction(call.direction), show.rate(call.rate_bps), show.delay(call.delay_ms) ]),
			_('There is none now.')),
		E('h4', {}, [ _('Devices') ]),
		show.table('hosts', [ _('Device'), _('Download'), _('Upload') ],
			status.hosts.slice(0, MOST_HOSTS).map(host => [ show.device(host), show.rate(host.download_bps), show.rate(host.upload_bps) ]),
			_('No device is using the link.'))
	];
}

function section(title, ...content) {
	return E('div', { 'class': 'cbi-section' }, [ E('h3', {}, [ title ]), ...content ]);
}

return view.extend({
	load() {
		// A change restarts SQM, which can take a busy router longer than LuCI's usual 20 s.
		L.env.rpctimeout = 60;

		return Promise.all([ callStatus(), callHistory() ]);
	},

	render([ status, past ]) {
		const [ top, now, plots ] = [ 1, 2, 3 ].map(() => E('div'));
		const span = E('select', { 'id': 'span', 'class': 'cbi-input-select', 'aria-label': _('History') }, [
			E('option', { 'value': 'hour' }, [ _('The last hour') ]), E('option', { 'value': 'day' }, [ _('The last day') ])
		]);
		const showStatus = fresh => {
			dom.content(top, verdict(fresh));
			if (!fresh.error)
				dom.content(now, present(Object.assign(status, fresh)));
		};
		const showHistory = fresh => {
			past = fresh;
			dom.content(plots, past.error ? E('p', {}, [ past.error ]) : history.render(past, span.value, status.links));
		};
		const save = changes => callSet(changes).then(result => callStatus().then(showStatus).then(() => result));

		if (status.error)
			return verdict(status);

		showStatus(status);
		showHistory(past);
		span.onchange = () => showHistory(past);
		poll.add(() => callStatus().then(showStatus), STATUS_PERIOD);
		poll.add(() => callHistory().then(showHistory), HISTORY_PERIOD);

		return E('div', { 'id': 'confucius', 'class': 'cbi-map' }, [
			E('link', { 'rel': 'stylesheet', 'href': L.resource('confucius/style.css') }),
			E('h2', {}, [ _('Confucius') ]),
			top,
			section(_('Now'), now),
			section(_('History'), span, plots),
			section(_('Settings'), settings.render(status, save, L.hasViewPermission()))
		]);
	},

	// The settings have a button of their own.
	handleSave: null,
	handleSaveApply: null,
	handleReset: null
});
