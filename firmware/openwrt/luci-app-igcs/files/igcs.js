'use strict';
'require fs';
'require view';

const LEVELS = { ok: 'label success', warning: 'label warning', problem: 'label important' };

// Devices choose their own names, and LuCI's E() would take a lone string for HTML.
function element(tag, className, ...children) {
	const node = document.createElement(tag);
	node.className = className;
	node.append(...children.map((child) => child ?? ''));
	return node;
}

function table(titles, rows) {
	const row = (kind, className, cells) =>
		element('tr', className, ...cells.map((cell) => element(kind, `${kind} left`, cell)));
	return element('table', 'table',
		row('th', 'tr table-titles', titles), ...rows.map((cells) => row('td', 'tr', cells)));
}

function status([now]) {
	const mode = now.mode === 'observe' ? _('Observing') : _('Filtering');
	const actions = Object.keys(now.sessions);
	const counts = (title, counted) => [title, ...actions.map((action) => counted[action])];
	return [
		element('p', '', `${mode}: ${now.inside.join(', ')}; ${_('ports')} ${now.ports.join(', ')}`),
		table(['', ...actions],
			[counts(_('Sessions'), now.sessions), counts(_('Messages'), now.messages)]),
	];
}

function devices(rows) {
	if (!rows.length)
		return [element('p', '', _('No device has sent mail yet.'))];
	return [table([_('Device'), _('MAC'), _('Addresses'), _('State')],
		rows.map((row) => [row.name ?? row.device, row.mac, row.addresses.join(', '), row.state]))];
}

function doctor(rows) {
	return [table([_('Check'), _('Result'), _('Finding'), _('Remedy')], rows.map((row) =>
		[row.check, element('span', LEVELS[row.level], row.level), row.detail, row.remedy]))];
}

async function fill(section, command, show) {
	try {
		const done = await fs.exec('/usr/bin/igcs', [command, '--json']);
		if (done.code !== 0)
			throw new Error(done.stderr);
		const lines = (done.stdout ?? '').split('\n').filter(Boolean);
		section.replaceChildren(...show(lines.map((line) => JSON.parse(line))));
	} catch (error) {
		section.replaceChildren(element('p', 'alert-message warning', error.message));
	}
}

return view.extend({
	render() {
		const page = element('div', 'cbi-map', element('h2', '', _('Spam gateway')));
		let turn = Promise.resolve(); // One command at a time: a router has little memory.
		for (const [title, command, show] of [
			[_('Status'), 'status', status],
			[_('Devices'), 'devices', devices],
			[_('Doctor'), 'doctor', doctor],
		]) {
			const section = element('div', '', element('p', 'spinning', _('Loading…')));
			page.append(element('div', 'cbi-section', element('h3', '', title), section));
			turn = turn.then(() => fill(section, command, show));
		}
		return page;
	},

	handleSave: null,
	handleSaveApply: null,
	handleReset: null,
});
