-- A store of format 2. Every later release must open it.
PRAGMA user_version = 2;
BEGIN TRANSACTION;
CREATE TABLE saved (owner TEXT PRIMARY KEY, state TEXT NOT NULL, crc INTEGER NOT NULL, time REAL);
INSERT INTO "saved" VALUES('controller x','{"settings": {}, "position": null, "step_size": null, "imported_dial": null, "memo": {"start_rates": "17"}, "binding": ""}',2242916669,1.79809194140402197831e+09);
INSERT INTO "saved" VALUES('slit:X:SIZE','{"settings": {"VELO": {"value": 0.5, "configured": [null, null]}, "DLLM": {"value": 0.0, "configured": [null, null, null]}, "OFF": {"value": 1.0, "configured": [null]}}, "position": null, "step_size": null, "imported_dial": null, "memo": {}, "binding": ""}',2452970965,1.79809194185578465462e+09);
INSERT INTO "saved" VALUES('instrument w','{"settings": {"In a": {"value": 0.75, "configured": [2.0]}}, "position": null, "step_size": null, "imported_dial": null, "memo": {}, "binding": ""}',3330842584,1.79809194185584759716e+09);
INSERT INTO "saved" VALUES('b','{"settings": {}, "position": {"steps": -750, "moving": false, "doubt": "", "homed": false, "microsteps": 16, "imported": false, "searching": false}, "step_size": 0.001, "imported_dial": null, "memo": {}, "binding": "smsipc 1"}',1449830474,1.79809194188637852668e+09);
INSERT INTO "saved" VALUES('a','{"settings": {}, "position": {"steps": 750, "moving": false, "doubt": "", "homed": false, "microsteps": 16, "imported": false, "searching": false}, "step_size": 0.001, "imported_dial": null, "memo": {}, "binding": "smsipc 0"}',4292310779,1.7980919418864445686e+09);
INSERT INTO "saved" VALUES('controller rack','{"settings": {}, "position": null, "step_size": null, "imported_dial": null, "memo": {"0.boot": "[500000, 0, 100, 1, false, 0, 999999]", "0.sure": false, "1.boot": "[500000, 0, 100, 1, false, 0, 999999]", "1.sure": false, "past": "[[1, 1, 999991, 999999]]", "format": 1, "0.microsteps": 16, "1.microsteps": 16, "0.witness": true, "1.witness": true, "0.left": "[500750, 500750, false, 0, 999999]", "1.left": "[499250, 499250, true, 0, 999999]"}, "binding": ""}',1337377246,1.798091941981905222e+09);
COMMIT;
