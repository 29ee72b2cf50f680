'use strict';
'require baseclass';
// SPDX-License-Identifier: GPL-2.0
// Figures and tables. E() takes a bare string as HTML and one in an array as text, so every text is in an array.

return baseclass.extend({
	rate(bits) {
		return bits >= 1e6 ? _('%s Mbit/s').format(Number((bits / 1e6).toPrecision(3))) : _('%d kbit/s').format(bits / 1e3);
	},

	delay(ms) {
		return ms == null ? _('not seen') : _('%s ms').format(ms < 10 ? ms.toFixed(1) : Math.round(ms));
	},

	direction(way) {
		return way == 'download' ? _('Download') : _('Upload');
	},

	device(machine) {
		return machine.name ? '%s (%s)'.format(machine.name, machine.host) : machine.host;
	},

	// On a phone, the theme shows each cell under its data-title.
	table(id, titles, rows, otherwise) {
		if (!rows.length)
			return E('p', { id }, [ otherwise ]);

		return E('table', { id, 'class': 'table' }, [
			E('tr', { 'class': 'tr table-titles' }, titles.map(title => E('th', { 'class': 'th' }, [ title ]))),
			...rows.map(row => E('tr', { 'class': 'tr' },
				row.map((cell, column) => E('td', { 'class': 'td', 'data-title': titles[column] }, [ cell ]))))
		]);
	}
});
