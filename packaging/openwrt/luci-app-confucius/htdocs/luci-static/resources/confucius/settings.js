'use strict';
'require baseclass';
'require dom';
// SPDX-License-Identifier: GPL-2.0
// The settings. The router checks them, and its refusal names the wrong one.

function select(name, value, choices) {
	return E('select', { name, 'class': 'cbi-input-select' },
		Object.entries(choices).map(([ key, title ]) => E('option', { 'value': key, 'selected': key == value ? '' : null }, [ title ])));
}

function number(name, value) {
	return E('input', { name, value, 'type': 'text', 'inputmode': 'numeric', 'class': 'cbi-input-text' });
}

function row(title, field, help) {
	field.id = 'confucius-' + field.name;

	return E('div', { 'class': 'cbi-value' }, [
		E('label', { 'class': 'cbi-value-title', 'for': field.id }, [ title ]),
		E('div', { 'class': 'cbi-value-field' }, [ field, help ? E('div', { 'class': 'cbi-value-description' }, [ help ]) : '' ])
	]);
}

function linkRows(link) {
	const lines = {
		'other': _('Mobile, satellite or unknown'), 'cable': _('Cable'), 'fibre': _('Fibre or Ethernet'),
		'fibre-pppoe': _('Fibre with PPPoE'), 'vdsl': _('VDSL'), 'adsl': _('ADSL'), 'none': _('Count no overhead')
	};
	const rates = select('rates', link.rates, { auto: _('Automatic'), fixed: _('Fixed') });
	const fixed = E('fieldset', {}, [
		row(_('Download (kbit/s)'), number('download', link.download.setting_kbps), _('About 90% of a speed test.')),
		row(_('Upload (kbit/s)'), number('upload', link.upload.setting_kbps), _('About 95% of a speed test.'))
	]);

	if (link.line == 'custom')
		lines.custom = _('As set in SQM');
	rates.onchange = () => fixed.hidden = fixed.disabled = rates.value == 'auto';
	rates.onchange();

	return [ row(_('Rates'), rates), fixed, row(_('Kind of line'), select('line', link.line, lines)) ];
}

return baseclass.extend({
	// `save` takes the settings, and gives a promise of an object that may have an error.
	render(status, save, mayWrite) {
		const links = status.links, ofLink = E('div', {}, links.length ? linkRows(links[0]) : []);
		const which = select('link', null, Object.fromEntries(links.map(link => [ link.device, link.device ])));
		const outcome = E('p', { 'id': 'outcome', 'role': 'status' });
		const all = E('fieldset', { 'disabled': mayWrite ? null : '' }, [
			row(_('Confucius'), select('enabled', Number(status.enabled), { 1: _('On'), 0: _('Off: cake shapes the link') })),
			row(_('Reserve (%)'), number('reserve', status.reserve), _('The part of the link that calls may keep, from 0 to 90.')),
			links.length ? row(_('Link'), which) : '',
			ofLink,
			E('button', { 'id': 'apply', 'class': 'cbi-button cbi-button-apply' }, [ _('Save & Apply') ])
		]);
		const form = E('form', {}, [ all, outcome ]);
		const tell = (style, text) => {
			outcome.className = 'alert-message ' + style;
			dom.content(outcome, [ text ]);
		};

		which.onchange = () => dom.content(ofLink, linkRows(status.links.find(link => link.device == which.value)));
		form.onsubmit = async event => {
			const settings = Object.fromEntries([ ...new FormData(form) ].map(([ key, value ]) => [ key, value.trim() ]));

			event.preventDefault();
			if (settings.line == 'custom')
				delete settings.line;
			all.disabled = true;
			tell('notice', _('Applying…'));

			const { error } = await save(settings).catch(failure => ({ error: failure.message }));

			tell(error ? 'error' : 'success', error ? error.replace(/^confucius: /, '') : _('The settings are in force.'));
			all.disabled = false;
		};

		return form;
	}
});
