site_name: recsurv-sm
use_directory_urls: false
theme:
  name: material
  font: false
