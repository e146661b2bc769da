"""Raw files, which list readouts rather than hold an array: ISMRMRD and Siemens."""
