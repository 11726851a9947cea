name: Small area report
description: The report of saekit::sae_report(), to change and pass as its template.
create_dir: false
